"""Copies a journal while it is in use, and puts such a copy in its place.

Each step is on the disk before the next begins, so a power cut leaves the old file or the new one.
"""

import contextlib
import itertools
import sqlite3
from pathlib import Path

from p4delegate.errors import InputError, RunError
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.journal import (
    DamagedJournalError,
    Journal,
    JournalError,
    JournalInUseError,
    is_in_use,
    locking,
    note_that_it_was_in_use,
    wait_for_the_disk,
)

_COMPANIONS = "-wal", "-shm"  # SQLite keeps a database's latest commits in these files beside it


def back_up(journal: Path, copy: Path) -> None:
    """Writes one file that has all that was committed before this call, or writes none."""
    if not journal.is_file():
        raise InputError(f"{journal}: no such file")
    own_files = [Path(f"{journal.resolve()}{ending}") for ending in ("", ".lock", *_COMPANIONS)]
    if copy.resolve() in own_files or copy.is_dir():
        raise InputError(f"{copy}: name a file of its own for the copy")
    partial = copy.with_name(copy.name + ".partial")
    try:
        partial.unlink(missing_ok=True)
        partial.touch(mode=0o600)
        with (
            contextlib.closing(sqlite3.connect(journal)) as source,
            contextlib.closing(sqlite3.connect(partial)) as target,
        ):
            may_go_on = is_in_use(journal)
            source.backup(target)  # in one step, which is one reading transaction
            if may_go_on:
                note_that_it_was_in_use(target)
            target.execute("PRAGMA journal_mode = DELETE")
        _replace_database(copy, partial)
    except sqlite3.OperationalError as error:
        raise RunError(f"{journal} cannot be copied to {copy}: {error}") from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"{journal}: this is not a journal, or a damaged one: {error}") from None
    finally:
        partial.unlink(missing_ok=True)


def staged_path(journal: Path) -> Path:
    """Returns where a backup waits until it replaces the journal."""
    return journal.with_name(journal.name + ".restoring")


def stage(backup: Path, journal: Path) -> Journal:
    """Opens a copy of the backup. Raises `InputError` if it is no sound journal."""
    if backup.is_file() and not backup.stat().st_size:
        raise InputError(f"{backup}: the file is empty")
    staged = staged_path(journal)
    back_up(backup, staged)
    try:
        return Journal(staged)
    except JournalError as error:
        discard_staged(journal)
        raise InputError(str(error).replace(str(staged), str(backup))) from None


def discard_staged(journal: Path) -> None:
    """Removes the staged copy of a backup, if there is one."""
    for ending in "", ".lock", *_COMPANIONS:
        Path(f"{staged_path(journal)}{ending}").unlink(missing_ok=True)


def check_nothing_is_lost(present: Journal, backup: Journal) -> None:
    """Raises `RunError` unless the backup has all that the present journal has, and is no older.

    An older backup that lacks nothing is refused too, since it would revive deleted rules.
    """
    promised = entities.promises(present)
    offered = entities.promises(backup)
    if present.history():
        is_older = not backup.has_reached(present.standing)
    else:  # an early release wrote it, and any difference may be a deletion
        is_older = bool(present.switches()) and promised != offered
    lacking = len(promised - offered)
    if not (is_older or lacking):
        if present.history() and not present.may_lack_the_end_of(present.standing.branch):
            backup.note_that_it_is_complete()
        return
    cause = "is older than the switches' entries" if is_older else "differs from the journal"
    raise RunError(
        f"the backup {cause}: it lacks {lacking:,} of the journal's entries, and would add"
        f" {len(offered - promised):,}. Nothing was changed; give --overwrite-switches to restore"
        " it all the same"
    )


def restore_while_stopped(journal: Path, *, overwrites: bool) -> None:
    """Makes the staged backup the journal. Raises `JournalInUseError` if a controller runs."""
    with contextlib.closing(Journal(staged_path(journal))) as backup:
        history = _history_in_words(backup)
        entities.promises(backup)  # so that any damage found below is the present journal's
        try:
            # Opening and closing it also brings a crashed controller's last commits into its file.
            with contextlib.closing(Journal(journal)) as present:
                if not overwrites:
                    check_nothing_is_lost(present, backup)
        except DamagedJournalError:
            pass  # it is kept, and the next start compares the backup with the switches' marks
        except JournalError as error:
            if isinstance(error, JournalInUseError) or not overwrites:
                raise
    put_in_place(journal)
    if overwrites:
        _permission_path(journal).write_text(history)
        wait_for_the_disk(_permission_path(journal), journal.parent)


def kept_path(journal: Path) -> Path:
    """Returns where the next restore will keep the present journal. It replaces no earlier one."""
    endings = itertools.chain([""], (f".{number}" for number in itertools.count(2)))
    paths = (Path(f"{journal}.before-restore{ending}") for ending in endings)
    return next(path for path in paths if not path.exists())


def put_in_place(journal: Path) -> None:
    """Replaces the journal with the staged backup, and keeps the old one at `kept_path`."""
    with locking(journal):
        staged_path(journal).stat()  # if it is gone, nothing is to change
        kept = kept_path(journal)
        for ending in "", *_COMPANIONS:
            Path(f"{kept}{ending}").unlink(missing_ok=True)
            with contextlib.suppress(FileNotFoundError):
                Path(f"{kept}{ending}").hardlink_to(f"{journal}{ending}")
        end_permission_to_overwrite(journal)
        wait_for_the_disk(journal.parent)
        _replace_database(journal, staged_path(journal))
    discard_staged(journal)


def has_permission_to_overwrite(journal: Journal) -> bool:
    """Returns whether `restore --overwrite-switches` has put this journal here for the next start.

    The permission lies beside the journal, so that no copy inherits it.
    """
    path = _permission_path(journal.path)
    return path.exists() and path.read_text() == _history_in_words(journal)


def end_permission_to_overwrite(journal: Path) -> None:
    """Makes later starts careful again."""
    _permission_path(journal).unlink(missing_ok=True)


def _permission_path(journal: Path) -> Path:
    return journal.with_name(journal.name + ".overwrites")


def _history_in_words(journal: Journal) -> str:
    return "".join(f"{branch.hex()} {epoch}\n" for branch, epoch in journal.history().items())


def _replace_database(old: Path, new: Path) -> None:
    """SQLite would apply the old file's companions to the new one, so they go first."""
    wait_for_the_disk(new)
    for ending in _COMPANIONS:
        Path(f"{old}{ending}").unlink(missing_ok=True)
    wait_for_the_disk(old.parent)
    new.replace(old)
    wait_for_the_disk(old.parent)
