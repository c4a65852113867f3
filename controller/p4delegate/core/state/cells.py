"""The cells of one table's arrays of counters and meters, on its home switch."""

from collections.abc import Iterable

from p4delegate.core.state.waiting import Waiting


class Cells:
    """Hands out cells from 1 upwards. A freed one is used again only once it has been cleared."""

    def __init__(self, size: int, used: Iterable[int] = (), dirty: Iterable[int] = ()) -> None:
        """`dirty` are those that may hold counts or a meter's setting."""
        self.size = size
        self.freed = Waiting[int]()
        """Packets that are on their way may still count on these."""
        taken = set(used)
        self.freed.items += sorted({cell for cell in dirty if 0 < cell < size} - taken)
        taken.update(self.freed.items)
        self.end = max(taken, default=0) + 1
        """No cell from this one on has been handed out."""
        self._clean = [cell for cell in range(self.end - 1, 0, -1) if cell not in taken]

    def take(self) -> int:
        """Returns a clean cell, or 0 if there is none."""
        if self._clean:
            return self._clean.pop()
        if self.end >= self.size:
            return 0
        self.end += 1
        return self.end - 1

    def give_back(self, cells: Iterable[int]) -> None:
        """Takes cells that are clean."""
        self._clean += cells
