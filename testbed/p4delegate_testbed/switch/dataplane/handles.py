"""BMv2's handles. They decide ties between entries, and the order of a group's members."""

import heapq


class Handles:
    """Gives out the lowest that is free."""

    def __init__(self) -> None:
        self._returned: list[int] = []
        self._fresh = 0

    def take(self) -> int:
        if self._returned:
            return heapq.heappop(self._returned)
        self._fresh += 1
        return self._fresh - 1

    def give_back(self, handle: int) -> None:
        heapq.heappush(self._returned, handle)
