"""Progress bars, and files that commands write."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from p4delegate.errors import InputError, abridged

Item = TypeVar("Item")

_ITEMS_A_REPORT = 5000  # they take a tenth of a second or so, and fewer need no bar


@contextlib.contextmanager
def progress(what: str, total: int | None = 1) -> Iterator[Callable[[float], None]]:
    """Yields a function to tell how much is done. The bar is on stderr, and only at a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),  # what is meant for a file must not follow the bar
    ) as bar:
        task = bar.add_task(what, total=total)
        yield lambda done: bar.update(task, completed=done)


@contextlib.contextmanager
def tracked(what: str, items: Iterable[Item], total: int) -> Iterator[Iterable[Item]]:
    """Yields the items to loop over, and shows the loop's progress if there are many of them."""
    if total < _ITEMS_A_REPORT:
        yield items
        return
    with progress(what, total) as report:
        yield _reporting(items, report)


def _reporting(items: Iterable[Item], report: Callable[[float], None]) -> Iterator[Item]:
    for done, item in enumerate(items):
        if not done % _ITEMS_A_REPORT:
            report(done)
        yield item


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {abridged(warning)}", file=sys.stderr)


@contextlib.contextmanager
def writing(path: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot write: {error.strerror}") from None
