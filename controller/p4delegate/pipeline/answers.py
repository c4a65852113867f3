"""What a remote rule answers: an action and its arguments, as one number."""

import hashlib

from finsy.proto import p4i, p4r

from p4delegate.model.match import Field, Match
from p4delegate.model.rule import Action
from p4delegate.p4runtime.messages import canonical
from p4delegate.p4runtime.schema import TableSchema

CHOICE, CHOICE_BITS = 0, 64
"""With an action profile, a rule's action has this id, and its argument is the choice."""


class Answers:
    """The lowest bits count the table's actions, and the arguments follow.

    With a direct meter, each action has one more argument, which stands for the rule's meter.
    """

    def __init__(self, table: TableSchema) -> None:
        usable = sorted(
            a.id for a in table.actions.values() if a.scope != p4i.ActionRef.DEFAULT_ONLY
        )
        widths = {each: [p.width for p in table.actions[each].parameters] for each in usable}
        if table.profile_id:
            widths = {CHOICE: [CHOICE_BITS]}
        self.index = Field("index", max(0, len(widths) - 1).bit_length(), 0)
        self.arguments: dict[int, list[Field]] = {
            action: [Field("", w, self.index.width + sum(its[:n])) for n, w in enumerate(its)]
            for action, its in widths.items()
        }
        """By action id, in the order in which they are counted."""
        self.width = max(1, self.index.width + max(map(sum, widths.values()), default=0))
        self._ids = list(widths)
        self.meter = Field("meter", CHOICE_BITS, self.width) if table.has_meter else None
        if self.meter:
            self.width += CHOICE_BITS
            self.arguments = {n: [*its, self.meter] for n, its in self.arguments.items()}

    def pack(self, action: Action) -> int:
        answer = self._ids.index(action.id)
        for field, value in zip(self.arguments[action.id], action.arguments, strict=True):
            answer |= value << field.shift
        return answer

    def unpack(self, answer: int) -> Action | None:
        if (index := answer & self.index.full_mask) >= len(self._ids):
            return None
        fields = self.arguments[self._ids[index]]
        return Action(self._ids[index], tuple(answer >> f.shift & f.full_mask for f in fields))


def always_answers(table: TableSchema) -> bool:
    """Whether a rule's entry at home answers too, and leaves the rest to helper tables."""
    return bool(table.profile_id) or table.has_meter


def choice_of(action: p4r.TableAction) -> int:
    """Stands for a member, a group or a one-shot set. As a hash, it needs no journal."""
    return _hashed(canonical(action).SerializeToString(deterministic=True))


def meter_of(match: Match, priority: int) -> int:
    """Stands for the meter of the rule with this key."""
    ranges = [(field.shift, low, high) for field, low, high in match.ranges]
    return _hashed(repr((match.value, match.mask, ranges, priority)).encode())


def _hashed(data: bytes) -> int:
    return int.from_bytes(hashlib.sha256(data).digest()[: CHOICE_BITS // 8], "big") or 1


def lookup_bytes(table: TableSchema) -> int:
    """What follows a marker: the key on the way out, and the answer on the way back."""
    return (max(table.layout.width, Answers(table).width) + 7) // 8
