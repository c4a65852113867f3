"""Progress bars, and what commands print and write."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from p4delegate.errors import InputError, abridged

if TYPE_CHECKING:
    from rich.progress import Progress

Item = TypeVar("Item")

_ITEMS_A_REPORT = 5000  # they take a tenth of a second or so, and fewer need no bar
_shown: ContextVar["Progress | None"] = ContextVar("shown", default=None)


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
        outer = _shown.set(bar if console.is_terminal else None)
        try:
            yield lambda done: bar.update(task, completed=done)
        finally:
            _shown.reset(outer)


def counted(what: str, items: Iterable[Item], total: int) -> Iterable[Item]:
    """Returns the items. A long loop over them gets a bar below that of `progress`, if it has one.

    This is for generators and for library code, which cannot tell when a display should end.
    """
    bar = _shown.get()
    return _with_a_bar(bar, what, items, total) if bar and total >= _ITEMS_A_REPORT else items


def printing() -> contextlib.AbstractContextManager[object]:
    """Shows the progress of a long printout, unless the printout itself goes to the terminal."""
    return contextlib.nullcontext() if sys.stdout.isatty() else progress("Printing", total=None)


def print_json(data: Mapping[str, Any]) -> None:
    """Prints an object with indents. A value that is an iterator is a list, printed as it comes."""
    write = sys.stdout.write
    write("{")
    for index, (key, value) in enumerate(data.items()):
        write(f"{',' if index else ''}\n  {json.dumps(key)}: ")
        if isinstance(value, Iterator):
            sys.stdout.writelines(_as_inner_list(value))
        else:
            write(json.dumps(value, indent=2).replace("\n", "\n  "))
    write("\n}\n")


def _as_inner_list(items: Iterator[Any]) -> Iterator[str]:
    from pydantic_core import to_json  # json.dumps is ten times slower once it has to indent

    before = "["
    while some := list(islice(items, _ITEMS_A_REPORT)):
        text = to_json(some, indent=2).decode().removeprefix("[").removesuffix("\n]")
        yield before + text.replace("\n", "\n  ")
        before = ","
    yield "[]" if before == "[" else "\n  ]"


def _with_a_bar(bar: "Progress", what: str, items: Iterable[Item], total: int) -> Iterator[Item]:
    task = bar.add_task(what, total=total)
    try:
        for done, item in enumerate(items):
            if not done % _ITEMS_A_REPORT:
                bar.update(task, completed=done)
            yield item
    finally:
        bar.remove_task(task)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {abridged(warning)}", file=sys.stderr)


@contextlib.contextmanager
def writing(path: Path | None) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot write: {error.strerror}") from None
