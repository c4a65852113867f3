"""What an index of overlaps can be asked."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol, TypeVar

from p4delegate.model import order
from p4delegate.model.match import Match

BEYOND_ALL = order.position_of_layer(order.LAYERS)


class Indexed(Protocol):
    id: int
    match: Match
    priority: int
    rank: int
    position: int
    label: int
    overlaps_others: bool
    """The index keeps this up to date."""


Item = TypeVar("Item", bound=Indexed)


class Bounds(NamedTuple):
    """What the rules that overlap one leave it."""

    first: int = order.FIRST_POSITION
    """The latest position of a higher rule."""
    last: int = BEYOND_ALL
    """The earliest position of a lower rule."""
    floor: int = order.LOWEST_LABEL - 1
    ceiling: int = order.HIGHEST_LABEL + 1
    """Its label must be between these two."""
    newest: int = 0
    """The id of the youngest higher rule; 0 if there is none."""


UNBOUNDED = Bounds()


class Overlaps(Protocol[Item]):
    def accepts(self, match: Match) -> bool:
        """If not, the table needs a more general index."""

    def add(self, rule: Item) -> Bounds: ...

    def remove(self, rule: Item) -> None: ...

    def restate(self, rule: Item) -> None:
        """Its position or its label has changed."""

    def overlapping(self, match: Match) -> Iterable[Item]:
        """The index must not change until the caller is done with them."""

    def bounds(self, rule: Item) -> Bounds: ...

    def above(self, rule: Item, behind: int = -1) -> list[Item]:
        """The higher rules that overlap it, and are at positions behind that one."""

    def below(self, rule: Item, before: int = BEYOND_ALL) -> list[Item]: ...
