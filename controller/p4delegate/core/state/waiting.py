"""Things that must outlast the packets that were on their way when they came about."""

from typing import Generic, TypeVar

Item = TypeVar("Item")


class Waiting(Generic[Item]):
    """A queue. A grace period notes its `end` as it starts, and releases that much as it ends."""

    def __init__(self) -> None:
        self.items: list[Item] = []
        self._released = 0

    @property
    def end(self) -> int:
        """How many items there have ever been."""
        return self._released + len(self.items)

    def release(self, end: int) -> list[Item]:
        """Removes and returns the items that came before `end`."""
        count = max(0, end - self._released)
        released = self.items[:count]
        del self.items[:count]
        self._released += count
        return released
