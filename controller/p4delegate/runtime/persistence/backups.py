"""Copies a journal while it is in use, and puts such a copy in its place."""

import contextlib
import sqlite3
from pathlib import Path

from p4delegate.errors import InputError, RunError
from p4delegate.runtime.persistence.journal import Journal, JournalError, locking

_COMPANIONS = "-wal", "-shm"


def back_up(journal: Path, copy: Path) -> None:
    """The copy is one file. It has all that was committed before it began, or is not there."""
    if not journal.is_file():
        raise InputError(f"{journal}: no such file")
    if copy.resolve() == journal.resolve() or copy.is_dir():
        raise InputError(f"{copy}: name a file of its own for the copy")
    partial = copy.with_name(copy.name + ".partial")
    try:
        partial.unlink(missing_ok=True)
        partial.touch(mode=0o600)
        with (
            contextlib.closing(sqlite3.connect(journal)) as source,
            contextlib.closing(sqlite3.connect(partial)) as target,
        ):
            source.backup(target)  # in one step, which is one reading transaction
            target.execute("PRAGMA journal_mode = DELETE")
        partial.replace(copy)
    except sqlite3.OperationalError as error:
        raise RunError(f"{journal} cannot be copied to {copy}: {error}") from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"{journal}: this is not a journal, or a damaged one: {error}") from None
    finally:
        partial.unlink(missing_ok=True)


def staged_path(journal: Path) -> Path:
    """Where a backup waits until it replaces the journal."""
    return journal.with_name(journal.name + ".restoring")


def stage(backup: Path, journal: Path) -> Journal:
    """Opens a copy of the backup. Raises `InputError` if it is no sound journal."""
    if backup.is_file() and not backup.stat().st_size:
        raise InputError(f"{backup}: the file is empty")
    back_up(backup, staged := staged_path(journal))
    try:
        return Journal(staged)
    except JournalError as error:
        discard_staged(journal)
        raise InputError(str(error).replace(str(staged), str(backup))) from None


def discard_staged(journal: Path) -> None:
    for ending in "", ".lock", *_COMPANIONS:
        Path(f"{staged_path(journal)}{ending}").unlink(missing_ok=True)


def put_in_place(journal: Path) -> None:
    """The staged backup becomes the journal. The old one stays, as `.before-restore`."""
    with locking(journal):
        for ending in "", *_COMPANIONS:
            kept = Path(f"{journal}.before-restore{ending}")
            kept.unlink(missing_ok=True)
            with contextlib.suppress(FileNotFoundError):
                Path(f"{journal}{ending}").replace(kept)
        staged_path(journal).replace(journal)
    discard_staged(journal)
