"""The journal: everything that applications have been promised, in SQLite.

Every commit waits for the disk. The journal also keeps its own history. Each commit for an
application raises the *epoch* by one, and does so on a *branch* that belongs to the process that
has the journal open. Two copies of a journal that have gone different ways therefore differ in
their branches, even if they have come to the same epoch.
"""

import contextlib
import fcntl
import logging
import os
import secrets
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from p4delegate.errors import RunError
from p4delegate.model.sharing import FIRST_MEMBERS_RULE, MOST_MEMBERS, entry_id_of
from p4delegate.p4runtime.status import Code, P4Error

VERSION = 3
_OLDEST_SQLITE = 3, 7, 17  # for application_id
_APPLICATION_ID = 0x50344447  # "P4DG"
_VERSION_1 = f"""
BEGIN;
-- The switches that the controller has taken over. Any other may have entries to adopt.
CREATE TABLE switches (name TEXT PRIMARY KEY, is_drained INTEGER NOT NULL DEFAULT 0);
-- The delegated tables' entries, each a P4Runtime TableEntry as the application wrote it.
CREATE TABLE rules (id INTEGER PRIMARY KEY, switch TEXT NOT NULL, entry BLOB NOT NULL);
-- All else, each a P4Runtime Entity, and the pipeline's cookie.
CREATE TABLE entities (
    switch TEXT NOT NULL, key BLOB NOT NULL, value BLOB NOT NULL, PRIMARY KEY (switch, key)
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = 1;
COMMIT;
"""
_TO_VERSION_2 = """
BEGIN;
-- The programs that applications have pushed, each a P4Runtime ForwardingPipelineConfig.
-- One that is only saved, and its entities, are under the switch NAME/saved.
CREATE TABLE pipelines (switch TEXT PRIMARY KEY, config BLOB NOT NULL);
-- How far an earlier release has raised its election id, to get past stale streams of its own.
CREATE TABLE elections (switch TEXT PRIMARY KEY, count INTEGER NOT NULL);
PRAGMA user_version = 2;
COMMIT;
"""
_TO_VERSION_3 = """
BEGIN;
-- Where its home switch counts and meters a rule. A recovery gives one to a rule that has 0.
ALTER TABLE rules ADD COLUMN cell INTEGER NOT NULL DEFAULT 0;
-- Without it, each question about one switch would go through all switches' rules.
CREATE INDEX rules_by_switch ON rules (switch);
PRAGMA user_version = 3;
COMMIT;
"""
_MIGRATIONS = _VERSION_1, _TO_VERSION_2, _TO_VERSION_3
_ROWS_PER_STATEMENT = 100  # an old SQLite takes 999 values in a statement
_HISTORY = "/controller"  # the history's rows are entities of this place, which names no switch
_MEMBERS = "/members"  # likewise for the switches' numbers in shared tables
_BRANCH = b"branch "  # such a row's key goes on with the branch, and its value is the last epoch
_COPIED_DURING = b"copied during"  # a backup's row, whose value is a branch

log = logging.getLogger(__name__)


class JournalError(RunError):
    """The journal cannot be read or written. Nothing has changed in it."""


class JournalInUseError(JournalError):
    """A controller is running on it."""


class DamagedJournalError(JournalError):
    """The file's contents make no sense."""


class Standing(NamedTuple):
    """A point in a journal's history. At epoch 0, nothing has been promised yet."""

    branch: bytes
    epoch: int


class Journal:
    """An open journal. It keeps other controllers out until it is closed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_being_replaced = False
        """If set, applications' writes are refused, since the restore would lose them."""
        self._branch = secrets.token_bytes(16)
        self._draft: object = None
        """Stands for a transaction that is left open."""
        if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
            wanted = ".".join(map(str, _OLDEST_SQLITE))
            raise JournalError(f"the journal needs SQLite {wanted}, not {sqlite3.sqlite_version}")
        with contextlib.ExitStack() as stack, self._errors():
            stack.enter_context(locking(path))
            path.touch(mode=0o600)
            self._database = sqlite3.connect(path, isolation_level=None, timeout=0.5)
            stack.callback(self._database.close)
            self._database.execute("PRAGMA synchronous = FULL")
            self._database.execute("PRAGMA fullfsync = ON")  # on macOS, fsync alone does not wait
            self._check_or_create()
            self._database.execute("PRAGMA journal_mode = WAL")
            wait_for_the_disk(path.parent)
            ends = [Standing(*each) for each in self.history().items()]
            self.standing = max(ends, key=lambda end: end.epoch, default=Standing(self._branch, 0))
            """How far the journal has come, as of its last commit."""
            self._resources = stack.pop_all()

    def close(self) -> None:
        self._resources.close()

    def history(self) -> dict[bytes, int]:
        """Returns the last epoch of each branch that has led to the present contents."""
        rows = self.entities(_HISTORY)
        ends = {k.removeprefix(_BRANCH): v for k, v in rows.items() if k.startswith(_BRANCH)}
        if b"identity" in rows:  # release 0.2 kept a single branch, in these two rows
            ends[rows[b"identity"]] = rows.get(b"epoch", b"")
        return {branch: int.from_bytes(epoch, "big") for branch, epoch in ends.items()}

    def has_reached(self, standing: Standing) -> bool:
        """Returns whether this journal has all the commits that led to that point."""
        return standing.epoch <= self.history().get(standing.branch, 0)

    def may_lack_the_end_of(self, branch: bytes) -> bool:
        """Returns whether this is a backup that was taken while that branch could still grow."""
        return self.entity(_HISTORY, _COPIED_DURING) == branch

    def note_that_it_is_complete(self) -> None:
        """Notes that this backup has been found to lack nothing."""
        with self.transaction():
            self.put_entity(_HISTORY, _COPIED_DURING, None)

    def begin_history(self) -> None:
        """Gives a journal that has no history its first branch, by which switches can name it."""
        if not self.history():
            first = Standing(self._branch, 1 if self.switches() else 0)
            with self.transaction():
                self._put_standing(first)
            self.standing = first

    def seals(self) -> str | None:
        """Returns the secrets that mark the network's own frames, if they have been chosen."""
        stored = self.entity(_HISTORY, b"seals")
        return stored.decode() if stored else None

    def put_seals(self, seals: str) -> None:
        """Stores the network's seals, within a transaction."""
        self.put_entity(_HISTORY, b"seals", seals.encode())

    def advance(self) -> None:
        """Raises the epoch, so that all copies made until now count as older."""
        with self._advancing():
            pass

    def switches(self) -> set[str]:
        return {name for (name,) in self._query("SELECT name FROM switches")}

    def drained(self) -> set[str]:
        return {name for (name,) in self._query("SELECT name FROM switches WHERE is_drained")}

    def rules(self, switch: str | None = None) -> list[tuple[int, str, bytes]]:
        """Id, switch and entry, oldest first. The entry names its table."""
        query = "SELECT id, switch, entry FROM rules"
        if switch is None:
            return self._query(f"{query} ORDER BY id")
        return self._query(f"{query} WHERE switch = ? ORDER BY id", switch)

    def rule_slices(self, switch: str, size: int) -> Iterator[list[tuple[int, bytes, int]]]:
        """Yields ids, entries and cells, oldest first. Other switches' may change meanwhile."""
        query = "SELECT id, entry, cell FROM rules WHERE id > ? AND switch = ? ORDER BY id LIMIT ?"
        last = -(2**63)
        while rows := self._query(query, last, switch, size):
            yield rows
            last = rows[-1][0]

    def count(self, switch: str) -> int:
        """Of its rules."""
        return int(self._query("SELECT count(*) FROM rules WHERE switch = ?", switch)[0][0])

    def rule_ids(self, switch: str) -> set[int]:
        return {each for (each,) in self._query("SELECT id FROM rules WHERE switch = ?", switch)}

    def last_rule_id(self) -> int:
        """Returns the highest id of a rule, or of the shared entry that a rule's id names."""
        query = "SELECT coalesce(max(id), 0) FROM rules WHERE id < ?"
        ((ordinary,),) = self._query(query, FIRST_MEMBERS_RULE)
        ((highest,),) = self._query("SELECT coalesce(max(id), 0) FROM rules")
        return int(max(ordinary, entry_id_of(highest)))

    def member_number(self, switch: str) -> int:
        """Returns the number that a switch has in shared tables. It keeps that for good."""
        numbers = {key: value[0] for key, value in self.entities(_MEMBERS).items()}
        if switch.encode() not in numbers:
            if len(numbers) >= MOST_MEMBERS:
                raise JournalError(
                    f"{self.path}: {MOST_MEMBERS} switches have shared tables under this journal,"
                    f" and {switch} would be one more; give it the name of one that has gone"
                )
            numbers[switch.encode()] = len(numbers)
            with self.transaction():
                self.put_entity(_MEMBERS, switch.encode(), bytes([numbers[switch.encode()]]))
        return int(numbers[switch.encode()])

    def entities(self, switch: str) -> dict[bytes, bytes]:
        """Oldest first, as entries of equal priority must be put back."""
        query = "SELECT key, value FROM entities WHERE switch = ? ORDER BY rowid"
        return dict(self._query(query, switch))

    def count_entities(self, switch: str, start: bytes) -> int:
        """Those whose keys start so."""
        query = "SELECT count(*) FROM entities WHERE switch = ? AND key BETWEEN ? AND ?"
        return int(self._query(query, switch, start, start + b"\xff")[0][0])

    def entity(self, switch: str, key: bytes) -> bytes | None:
        rows = self._query("SELECT value FROM entities WHERE switch = ? AND key = ?", switch, key)
        return rows[0][0] if rows else None

    def all_entities(self) -> list[tuple[str, bytes, bytes]]:
        """Returns the place, the key and the value of every entity, apart from the history."""
        return self._query(
            "SELECT switch, key, value FROM entities WHERE switch NOT IN (?, ?)", _HISTORY, _MEMBERS
        )

    def all_pipelines(self) -> list[tuple[str, bytes]]:
        """Returns every pushed or saved program, with its place."""
        return self._query("SELECT switch, config FROM pipelines")

    def pipeline(self, switch: str) -> bytes | None:
        rows = self._query("SELECT config FROM pipelines WHERE switch = ?", switch)
        return rows[0][0] if rows else None

    def elections(self, switch: str) -> int:
        rows = self._query("SELECT count FROM elections WHERE switch = ?", switch)
        return rows[0][0] if rows else 0

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        with self._errors(), self._database:
            self._drop_draft()
            self._database.execute("BEGIN IMMEDIATE")
            yield

    @contextlib.contextmanager
    def drafting(self, changes: Callable[[], None]) -> Iterator[Callable[[], bool]]:
        """Makes changes ahead of time. Gives a function that commits them, if it still can.

        Any other use of the journal meanwhile undoes them, so nobody ever sees them uncommitted.
        """

        def commit() -> bool:
            with contextlib.suppress(sqlite3.Error):
                if self._draft is draft and not self.is_being_replaced:
                    self._database.commit()
                    self._draft = None
                    self.standing = following
                    return True
            return False

        draft = object()
        following = Standing(self._branch, self.standing.epoch + 1)
        try:
            self._drop_draft()
            self._database.execute("BEGIN IMMEDIATE")
            changes()
            self._put_standing(following)
            self._draft = draft
        except Exception:  # they may be changes that the caller will never make in earnest
            with contextlib.suppress(sqlite3.Error):
                self._database.rollback()
        try:
            yield commit
        finally:
            if self._draft is draft:
                self._drop_draft()

    @contextlib.contextmanager
    def promising(self) -> Iterator[None]:
        """A transaction for an application's call, which fails as such a call does."""
        if self.is_being_replaced:
            raise P4Error(Code.UNAVAILABLE, "a backup is being restored; connect again")
        try:
            with self._advancing():
                yield
        except JournalError as error:
            log.error("%s", error)
            raise P4Error(Code.INTERNAL, f"the journal cannot be written: {error}") from None

    def put_switch(self, name: str, *, is_drained: bool) -> None:
        self._database.execute("REPLACE INTO switches VALUES (?, ?)", (name, is_drained))

    def put_pipeline(self, switch: str, config: bytes | None) -> None:
        """None deletes it."""
        self._database.execute("DELETE FROM pipelines WHERE switch = ?", (switch,))
        if config is not None:
            self._database.execute("INSERT INTO pipelines VALUES (?, ?)", (switch, config))

    def clear(self, switch: str) -> None:
        """Its rules and its other entities."""
        self._database.execute("DELETE FROM rules WHERE switch = ?", (switch,))
        self._database.execute("DELETE FROM entities WHERE switch = ?", (switch,))

    def put_rules(self, rules: Iterable[tuple[int, str, bytes, int]]) -> None:
        """Takes each rule's id, switch, entry and cell."""
        self._replace_rows("rules", list(rules))

    def renumber(self, rules: Mapping[int, tuple[int, int]]) -> None:
        """Gives rules other ids and cells, by id. A new id may be another's former one."""
        setting = "UPDATE rules SET id = ?, cell = ? WHERE id = ?"
        self._database.executemany(setting, [(-new, cell, n) for n, (new, cell) in rules.items()])
        self._database.execute("UPDATE rules SET id = -id WHERE id < 0")

    def put_cells(self, cells: Mapping[int, int]) -> None:
        """Gives rules other cells, by id."""
        rows = [(cell, rule_id) for rule_id, cell in cells.items()]
        self._database.executemany("UPDATE rules SET cell = ? WHERE id = ?", rows)

    def delete_rules(self, ids: Iterable[int]) -> None:
        self._database.executemany("DELETE FROM rules WHERE id = ?", [(each,) for each in ids])

    def put_entity(self, switch: str, key: bytes, value: bytes | None) -> None:
        """None deletes it."""
        if value is None:
            self._database.execute(
                "DELETE FROM entities WHERE switch = ? AND key = ?", (switch, key)
            )
            return
        change = "UPDATE entities SET value = ? WHERE switch = ? AND key = ?"
        if not self._database.execute(change, (value, switch, key)).rowcount:
            self._database.execute("INSERT INTO entities VALUES (?, ?, ?)", (switch, key, value))

    def rename_entity(self, switch: str, key: bytes, new_key: bytes, value: bytes) -> None:
        """It keeps its age, and replaces any that has the new key."""
        query = "UPDATE OR REPLACE entities SET key = ?, value = ? WHERE switch = ? AND key = ?"
        self._database.execute(query, (new_key, value, switch, key))

    def add_entities(self, switch: str, rows: Iterable[tuple[bytes, bytes]]) -> None:
        """Keys and values, of entities that the switch did not have."""
        self._replace_rows("entities", [(switch, key, value) for key, value in rows])

    def _replace_rows(self, table: str, rows: Sequence[tuple[object, ...]]) -> None:
        """One statement for many rows takes less than half the time of one for each."""
        for start in range(0, len(rows), _ROWS_PER_STATEMENT):
            some = rows[start : start + _ROWS_PER_STATEMENT]
            places = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            statement = f"REPLACE INTO {table} VALUES {places}"
            self._database.execute(statement, list(chain.from_iterable(some)))

    @contextlib.contextmanager
    def _advancing(self) -> Iterator[None]:
        following = Standing(self._branch, self.standing.epoch + 1)
        with self.transaction():
            yield
            self._put_standing(following)
        self.standing = following

    def _put_standing(self, standing: Standing) -> None:
        self.put_entity(_HISTORY, _BRANCH + standing.branch, standing.epoch.to_bytes(8, "big"))

    def _query(self, query: str, *arguments: object) -> list[Any]:
        with self._errors():
            self._drop_draft()
            return self._database.execute(query, arguments).fetchall()

    def _drop_draft(self) -> None:
        if self._draft:
            self._draft = None
            self._database.rollback()

    def _check_or_create(self) -> None:
        def ask(question: str) -> object:
            return self._database.execute(question).fetchone()[0]

        kind, version = ask("PRAGMA application_id"), ask("PRAGMA user_version")
        if (kind, version, ask("SELECT count(*) FROM sqlite_master")) == (0, 0, 0):
            self._database.executescript("".join(_MIGRATIONS))
        elif kind != _APPLICATION_ID:
            raise JournalError(f"{self.path}: this database is not a p4delegate journal")
        elif not isinstance(version, int) or not 1 <= version <= VERSION:
            cause = (
                f"it has version {version}, and this p4delegate knows {VERSION}; upgrade p4delegate"
            )
            raise JournalError(f"{self.path}: {cause}")
        elif ask("PRAGMA quick_check(1)") != "ok":
            raise sqlite3.DatabaseError("its pages do not add up")
        elif version < VERSION:
            self._database.executescript("".join(_MIGRATIONS[version:]))

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            raise JournalError(f"{self.path}: cannot use the journal: {error}") from None
        except sqlite3.DatabaseError as error:
            raise damaged(self.path, error) from None


@contextlib.contextmanager
def locking(path: Path) -> Iterator[None]:
    """SQLite's own locks would let a second controller in between two commits."""
    with path.with_name(path.name + ".lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise JournalInUseError(f"{path}: another controller is using this journal") from None
        yield


def is_in_use(path: Path) -> bool:
    """Returns whether a controller is running on a journal."""
    try:
        if path.with_name(path.name + ".lock").exists():
            with locking(path):
                return False
    except JournalInUseError:
        return True
    return False


def note_that_it_was_in_use(copy: sqlite3.Connection) -> None:
    """Notes in a fresh copy of a journal that the original may have gone on since."""
    copy.execute(
        "REPLACE INTO entities SELECT switch, ?, substr(key, ?) FROM entities"
        " WHERE switch = ? AND substr(key, 1, ?) = ? ORDER BY value DESC LIMIT 1",
        (_COPIED_DURING, len(_BRANCH) + 1, _HISTORY, len(_BRANCH), _BRANCH),
    )
    copy.commit()


def wait_for_the_disk(*paths: Path) -> None:
    """Returns once these files' contents, or these folders' lists of names, are on the disk.

    No SQLite connection of this process may have one of the files open: it would lose its locks.
    """
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def damaged(path: Path, cause: object) -> DamagedJournalError:
    """Returns the error for a journal whose contents make no sense."""
    way_out = "restore it, or move it away to adopt the rules that the switches hold"
    return DamagedJournalError(f"{path}: the journal is damaged ({cause}); {way_out}")
