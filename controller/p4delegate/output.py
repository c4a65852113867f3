"""Progress bars, and files that commands write."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from p4delegate.errors import InputError, abridged


@contextlib.contextmanager
def progress(what: str, total: int | None = 1) -> Iterator[Callable[[float], None]]:
    """Yields a function to tell how much is done. The bar is on stderr, and only at a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(what, total=total)
        yield lambda done: bar.update(task, completed=done)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {abridged(warning)}", file=sys.stderr)


@contextlib.contextmanager
def writing(path: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot write: {error.strerror}") from None
