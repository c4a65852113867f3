"""Backups and restores while no controller runs, on files that release 0.2 wrote.

That release took `monday` with 10 rules, and `tuesday` with 20 more. It then restored Monday's,
wrote 40 other rules, and took `forked`. That one has a lower epoch than Tuesday's.
"""

import contextlib
import json
import os
import shutil
import sqlite3
from pathlib import Path

import pytest
from typer.testing import CliRunner

from p4delegate.cli.app import app
from p4delegate.config import load_config
from p4delegate.runtime.persistence import backups

RELEASED = Path(__file__).parents[1] / "released"
RULES = {"monday": 10, "tuesday": 30, "forked": 50, "version1": 50}


@pytest.fixture
def journal(tmp_path):
    switch = {"address": "unix:a", "switch_address": "unix:s", "device_id": 1}
    (tmp_path / "c.json").write_text(json.dumps({"switches": {"s1": switch}}))
    return tmp_path / "c.journal"


def restore(journal, name, *flags):
    """Returns the error's message, or nothing."""
    backup = shutil.copy(RELEASED / f"{name}.journal", journal.with_name("backup"))
    arguments = ["restore", str(backup), "--config", str(journal.with_suffix(".json")), *flags]
    return str(CliRunner().invoke(app, arguments).exception or "")


def rules_in(path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT switch, entry FROM rules ORDER BY id").fetchall()


@pytest.mark.parametrize(
    ("present", "backup"),
    [("tuesday", "monday"), ("forked", "tuesday"), ("tuesday", "forked"), ("version1", "monday")],
)
def test_a_backup_that_lacks_rules_replaces_the_journal_only_with_the_flag(
    journal, present, backup
):
    shutil.copy(RELEASED / f"{present}.journal", journal)
    before = rules_in(journal)

    assert "--overwrite-switches" in restore(journal, backup)
    assert rules_in(journal) == before

    assert restore(journal, backup, "--overwrite-switches") == ""
    assert len(rules_in(journal)) == RULES[backup]
    assert rules_in(f"{journal}.before-restore") == before


@pytest.mark.parametrize(
    ("present", "backup"),
    [(None, "version1"), ("version1", "version1"), ("monday", "monday"), ("monday", "tuesday")],
)
def test_a_backup_that_lacks_nothing_needs_no_flag(journal, present, backup):
    if present:
        shutil.copy(RELEASED / f"{present}.journal", journal)

    assert restore(journal, backup) == ""

    assert len(rules_in(journal)) == RULES[backup]


def test_a_damaged_journal_is_kept_through_any_number_of_restores(journal):
    journal.write_bytes(b"not a database" * 100)

    assert restore(journal, "monday") == ""
    assert restore(journal, "tuesday") == ""

    assert Path(f"{journal}.before-restore").read_bytes() == b"not a database" * 100
    assert len(rules_in(f"{journal}.before-restore.2")) == RULES["monday"]


def test_a_backup_and_a_restore_reach_the_disk_before_they_get_their_names(journal, monkeypatch):
    steps = []
    replace = Path.replace

    def noting_replace(path, target):
        steps.append(("rename", Path(target).name))
        return replace(path, target)

    def noting_fsync(descriptor):
        steps.append(("sync", Path(f"/proc/self/fd/{descriptor}").readlink().name))

    shutil.copy(RELEASED / "monday.journal", journal)
    monkeypatch.setattr(Path, "replace", noting_replace)
    monkeypatch.setattr(os, "fsync", noting_fsync)

    backups.back_up(journal, journal.with_name("copy"))
    assert restore(journal, "tuesday") == ""

    for draft, name in ("copy.partial", "copy"), ("c.journal.restoring", "c.journal"):
        renaming = steps.index(("rename", name))
        assert ("sync", draft) in steps[:renaming]
        assert steps[renaming + 1] == ("sync", journal.parent.name)


@pytest.mark.parametrize("value", [True, False])
def test_a_config_with_survive_power_cut_opens(journal, value):
    path = journal.with_suffix(".json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"survive_power_cut": value}))

    assert load_config(path).journal == journal
