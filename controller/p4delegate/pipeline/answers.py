"""What an entry answers: its rule's rank, cell and action, as one number.

    | rank | cell | the action's arguments | the action's index |

The rank has the highest bits, so the better of two answers is the larger number. No answer is 0.
A shared table's entry has a class in the place of the arguments.
"""

import hashlib

from finsy.proto import p4i, p4r

from p4delegate.model.match import Field
from p4delegate.model.rule import DEFAULT_ACTION, RANK_BITS, Action
from p4delegate.model.sharing import CLASS, CLASS_BITS
from p4delegate.p4runtime.messages import canonical
from p4delegate.p4runtime.schema import TableSchema

CHOICE = 0
"""With an action profile, a rule's action has this id. Its one argument is the choice."""
CHOICE_BITS = 64
CELL_BITS = 24
RANK_FIELD_BITS = 32
"""The directory matches the best rank so far by a range, which BMv2 takes best in whole bytes."""


class Answers:
    """The layout of one table's answers."""

    def __init__(self, table: TableSchema) -> None:
        usable = sorted(
            a.id for a in table.actions.values() if a.scope != p4i.ActionRef.DEFAULT_ONLY
        )
        widths = {each: [p.width for p in table.actions[each].parameters] for each in usable}
        if table.profile_id:
            widths = {CHOICE: [CHOICE_BITS]}
        if table.has_classes:
            widths = {CLASS: [CLASS_BITS]}
        widths = {DEFAULT_ACTION.id: [], **widths}
        self.index = Field("index", max(1, len(widths) - 1).bit_length(), 0)
        self.arguments: dict[int, list[Field]] = {
            action: [Field("", w, self.index.width + sum(its[:n])) for n, w in enumerate(its)]
            for action, its in widths.items()
        }
        """By action id, in the order of their indexes. The first is the default action."""
        self.cell = Field("cell", CELL_BITS, self.index.width + max(map(sum, widths.values())))
        self.rank = Field("rank", RANK_BITS, self.cell.shift + CELL_BITS)
        self.width = self.rank.shift + RANK_BITS
        self._ids = list(widths)

    def pack(self, action: Action) -> int:
        """Returns the part of an answer that stands for an action."""
        answer = self._ids.index(action.id)
        for field, value in zip(self.arguments[action.id], action.arguments, strict=True):
            answer |= value << field.shift
        return answer

    def unpack(self, answer: int) -> tuple[Action, int, int] | None:
        """Returns an answer's action, rank and cell, or None if it makes no sense."""
        if (index := answer & self.index.full_mask) >= len(self._ids):
            return None
        fields = self.arguments[self._ids[index]]
        action = Action(self._ids[index], tuple(answer >> f.shift & f.full_mask for f in fields))
        return action, answer >> self.rank.shift, answer >> self.cell.shift & self.cell.full_mask


def choice_of(action: p4r.TableAction) -> int:
    """Returns the number that stands for a member, a group or a one-shot set.

    It is a hash, so that it needs no journal.
    """
    digest = hashlib.sha256(canonical(action).SerializeToString(deterministic=True)).digest()
    return int.from_bytes(digest[: CHOICE_BITS // 8], "big") or 1


def lookup_bytes(table: TableSchema) -> int:
    """Returns the size of what follows a marker: the best answer so far, and the key."""
    return (Answers(table).width + table.layout.width + 7) // 8
