"""The names, numbers and handles that commands take. Bad ones raise `ValueError`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any, Generic, TypeVar

from p4delegate.p4runtime.notation import parse_value

Item = TypeVar("Item")
_HANDLE_BITS = 24  # above these, BMv2 counts how often an entry's handle has been reused
_VERSIONS = 256  # that count has one byte


class NoSuchTableError(ValueError):
    """Perhaps the file is for another program."""


class NoEquivalentError(ValueError):
    """The command is sound, but P4Runtime cannot do it."""


class Handles(dict[int, Item], Generic[Item]):
    """As on BMv2, a new item gets the lowest handle that is free."""

    def __init__(self, what: str) -> None:
        super().__init__()
        self._what, self._free_from = what, 0

    def add(self, item: Item) -> int:
        handle = self._free_from = next(n for n in count(self._free_from) if n not in self)
        self[handle] = item
        return handle

    def find(self, word: str | int) -> int:
        if (handle := number(word, 32) % (1 << _HANDLE_BITS)) not in self:
            raise ValueError(f"no earlier line has made {self._what} with the handle {word}")
        return handle

    def remove(self, handle: int) -> Item:
        self._free_from = min(self._free_from, handle)
        return self.pop(handle)


class EntryHandles(Handles[Item]):
    """The handles of a table's entries. As on BMv2, that of a deleted entry finds no other."""

    def __init__(self) -> None:
        super().__init__("an entry")
        self._reuses = Counter[int]()

    def find(self, word: str | int) -> int:
        handle = super().find(word)
        current = self._reuses[handle] % _VERSIONS << _HANDLE_BITS | handle
        if number(word, 32) != current:
            raise ValueError(f"the handle {word} has expired; the entry in its place is {current}")
        return handle

    def remove(self, handle: int) -> Item:
        self._reuses[handle] += 1
        return super().remove(handle)


def number(word: str | int, width: int) -> int:
    return parse_value(word, width)


def exactly(words: Sequence[str], *names: str) -> Sequence[str]:
    if len(words) != len(names):
        raise ValueError(f"it takes {', '.join(names) or 'nothing'}")
    return words


def named(items: Iterable[Item], name: str, what: str) -> Item:
    """By its full name, or by any end of that which is unique. It is a P4Info item or a schema."""

    def full_name(item: Any) -> str:
        return str(getattr(item, "preamble", item).name)

    items = list(items)
    found = [each for each in items if full_name(each) == name]
    found = found or [each for each in items if full_name(each).endswith(f".{name}")]
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(f"{name} could be {' or '.join(map(full_name, found))}")
    known = ", ".join(full_name(each).rpartition(".")[2] for each in items) or "none"
    error = NoSuchTableError if what == "table" else ValueError
    raise error(f"there is no {what} {name}; there are: {known}")
