"""The classes of a shared table. A class is one choice of action for each member."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence

from p4delegate.core.state.waiting import Waiting
from p4delegate.model.rule import Action
from p4delegate.model.sharing import CLASS, CLASS_BITS

Choices = tuple[Action | None, ...]
"""Each member's action, in the members' order. None is a miss, and takes no entry on its switch."""

_FOR_DELETES = 1 / 8  # of the slots; a member that leaves an entry may give it a new class too


class Classes:
    """Counts the entries that name each class. One that none names goes after a grace period."""

    def __init__(self, members: Sequence[str], size: int) -> None:
        self.size = size
        self.choices: dict[int, Choices] = {}
        """The classes that the switches have, by number."""
        self.unwritten: list[int] = []
        """Those that the switches must get before the next entry."""
        self.unused = Waiting[int]()
        """Packets that are on their way may still have these as their answers."""
        self._members = members
        self._actions: dict[Choices, Action] = {}
        self._users = Counter[int]()
        self._waits = Counter[int]()
        """How often each is in `unused`."""

    def __len__(self) -> int:
        return len(self.choices)

    def action_for(self, choices: Choices) -> Action:
        """Returns the action of an entry that has these choices."""
        if known := self._actions.get(choices):
            return known
        parts = [
            (name, *action) for name, action in zip(self._members, choices, strict=True) if action
        ]
        digest = hashlib.blake2b(repr(parts).encode(), digest_size=CLASS_BITS // 8).digest()
        return Action(CLASS, (int.from_bytes(digest, "big") or 1,))

    def free(self, *, is_for_a_delete: bool) -> int:
        """Returns how many further classes a write may make. Only deletes get the last slots."""
        reserve = 0 if is_for_a_delete else max(1, int(self.size * _FOR_DELETES))
        return max(0, self.size - reserve - len(self))

    def count_new(self, wanted: Iterable[Choices]) -> int:
        """Returns how many of these classes do not exist yet."""
        return len(set(wanted).difference(self._actions))

    def use(self, choices: Choices) -> Action:
        """Counts an entry that has these choices, and returns its action."""
        action = self.action_for(choices)
        (number,) = action.arguments
        if number not in self.choices:
            self.choices[number] = choices
            self._actions[choices] = action
            self.unwritten.append(number)
        self._users[number] += 1
        return action

    def give_up(self, action: Action) -> None:
        """Stops counting an entry."""
        (number,) = action.arguments
        self._users[number] -= 1
        if not self._users[number]:
            del self._users[number]
            self._waits[number] += 1
            self.unused.items.append(number)

    def release(self, end: int) -> dict[int, Choices]:
        """Forgets and returns the classes that have been unused since a grace period began."""
        released = {}
        for number in self.unused.release(end):
            self._waits[number] -= 1
            if not self._waits[number]:
                del self._waits[number]
                if number not in self._users:
                    released[number] = self.choices.pop(number)
                    del self._actions[released[number]]
        return released
