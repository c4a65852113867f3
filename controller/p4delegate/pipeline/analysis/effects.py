"""What a sequence of statements reads and writes."""

from collections.abc import Iterable
from typing import NamedTuple

from p4delegate.pipeline.reading.model import Fields, Statement


class Effects(NamedTuple):
    reads: Fields = frozenset()
    """Fields whose earlier value may matter."""
    writes: Fields = frozenset()
    """Those that may change."""
    overwrites: Fields = frozenset()
    """Those that surely get a new value."""
    ops: frozenset[str] = frozenset()
    always_exits: bool = False

    @property
    def may_exit(self) -> bool:
        return "exit" in self.ops


def effects_of(statements: Iterable[Statement]) -> Effects:
    """Of statements that run one after another.

    statements   a = b; c = a; if (d) { e = 1; }
    effects      reads b and d; writes a, c and e; overwrites a and c
    """
    total = Effects()
    for each in statements:
        total = Effects(
            total.reads | (each.reads - total.overwrites),
            total.writes | each.writes,
            total.overwrites if each.is_conditional else total.overwrites | each.overwrites,
            total.ops | {each.op},
            total.always_exits or (each.op == "exit" and not each.is_conditional),
        )
    return total


def effects_of_any(statements: Iterable[Statement]) -> Effects:
    """Of statements of which any may run."""
    statements = list(statements)
    return Effects(
        reads=Fields().union(*(each.reads for each in statements)),
        writes=Fields().union(*(each.writes for each in statements)),
        ops=frozenset(each.op for each in statements),
    )
