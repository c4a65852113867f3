import contextlib
import sqlite3

import pytest

from p4delegate.runtime.persistence.journal import VERSION, Journal, JournalError


def edited(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.execute(statement)
    return path.read_bytes()


def test_a_failed_transaction_leaves_nothing(tmp_path):
    journal = Journal(tmp_path / "j")

    def put_two():
        with journal.transaction():
            journal.put_rules([(1, "s1", b"a", 0)])
            raise sqlite3.OperationalError("database or disk is full")

    with pytest.raises(JournalError, match="disk is full"):
        put_two()

    assert journal.rules() == []


def test_a_draft_counts_only_if_it_is_committed_before_the_journal_is_used_again(tmp_path):
    journal = Journal(tmp_path / "j")

    def drafting(rule_id):
        return journal.drafting(lambda: journal.put_rules([(rule_id, "s1", b"a", 0)]))

    with drafting(1):
        pass
    with drafting(2) as commit:
        assert (journal.rules(), commit()) == ([], False)
    with drafting(3) as overtaken, drafting(4) as commit:
        assert (overtaken(), commit()) == (False, True)
    with drafting(5) as commit:
        with journal.transaction():
            journal.put_rules([(6, "s1", b"a", 0)])
        assert not commit()
    journal.close()

    assert [row[0] for row in Journal(tmp_path / "j").rules()] == [4, 6]


def test_a_newer_version_is_refused_and_left_alone(tmp_path):
    Journal(tmp_path / "j").close()
    before = edited(tmp_path / "j", f"PRAGMA user_version = {VERSION + 1}")

    with pytest.raises(JournalError, match=f"it has version {VERSION + 1}"):
        Journal(tmp_path / "j")

    assert (tmp_path / "j").read_bytes() == before


def test_another_database_is_refused_and_left_alone(tmp_path):
    before = edited(tmp_path / "j", "CREATE TABLE recipes (name)")

    with pytest.raises(JournalError, match="not a p4delegate journal"):
        Journal(tmp_path / "j")

    assert (tmp_path / "j").read_bytes() == before


def test_commits_wait_for_the_disk(tmp_path):
    database = Journal(tmp_path / "j")._database

    assert database.execute("PRAGMA journal_mode").fetchone() == ("wal",)
    assert database.execute("PRAGMA synchronous").fetchone() == (2,)  # FULL


def test_too_old_an_sqlite_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 7, 16))

    with pytest.raises(JournalError, match=r"needs SQLite 3\.7\.17"):
        Journal(tmp_path / "journal")
