"""Checks and errors that several kinds of entity share."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from finsy.proto import p4r

from p4delegate.p4runtime.messages import DELETE, INSERT, MODIFY
from p4delegate.p4runtime.status import Code, P4Error, invalid, unimplemented

Item = TypeVar("Item")
_Cell = p4r.CounterEntry | p4r.MeterEntry


def refused(message: str) -> P4Error:
    """BMv2's P4Runtime layer lets the request through, and the switch behind it says no."""
    return P4Error(Code.UNKNOWN, message)


def known(items: Mapping[int, Item], wanted: int) -> Item:
    if wanted not in items:
        raise invalid("Invalid P4 id")
    return items[wanted]


def selected(items: Mapping[int, Item], wanted: int) -> Iterable[Item]:
    """Id 0 selects all."""
    return [known(items, wanted)] if wanted else items.values()


def check_type(kind: int) -> None:
    if kind not in (INSERT, MODIFY, DELETE):
        raise invalid("the update has no type")


def check_presence(kind: int, exists: bool, what: str) -> None:
    """What is inserted must be new, and what is modified or deleted must exist."""
    check_type(kind)
    if kind == INSERT and exists:
        raise P4Error(Code.ALREADY_EXISTS, f"the {what} exists; use MODIFY")
    if kind != INSERT and not exists:
        raise not_found(what)


def not_found(what: str) -> P4Error:
    return P4Error(Code.NOT_FOUND, f"there is no such {what}")


def written_index(request: _Cell, size: int) -> int:
    if not request.HasField("index"):
        raise unimplemented("writing all cells at once")
    return read_indexes(request, size)[0]


def read_indexes(request: _Cell, size: int) -> range:
    if not request.HasField("index"):
        return range(size)
    index = request.index.index
    if not 0 <= index < size:
        raise (invalid if index < 0 else refused)("the index is out of range")
    return range(index, index + 1)
