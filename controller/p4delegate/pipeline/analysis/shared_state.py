"""Finds the tables at which a detour would let packets see state that no order of arrival gives.

Packets share *state*: the meters, and the registers that the program writes. Other packets run
while one is on a detour. That is harmless if a packet uses all of its state on one side of the
table, since it then counts as having arrived when it passed that side. Counters are no such state,
because their sums are the same in any order.

    safe     r.read(v); r.write(v + 1);  t.apply();
    safe     t.apply();  r.read(v); r.write(v + 1);
    unsafe   r.read(v);  t.apply();  r.write(v + 1);
    unsafe   t.apply();  last.write(ingress_global_timestamp);

In the last line, the packet counts as having arrived after its detour, and yet it has the time of
its true arrival. So the register would see time run backwards.
"""

from collections.abc import Iterable

from p4delegate.pipeline.analysis.control_flow import ControlFlow
from p4delegate.pipeline.reading.model import Statement

_METER = "a meter"


class SharedState:
    """The uses of registers and meters in one program."""

    def __init__(self, ingress: ControlFlow, egress: ControlFlow, *, reads_the_time: bool) -> None:
        """`reads_the_time` says whether the program reads `ingress_global_timestamp` anywhere."""
        self._ingress = ingress
        self._reads_the_time = reads_the_time
        self._in_egress = egress.all_statements()
        everywhere = ingress.all_statements() + self._in_egress
        self._written = {each.register for each in everywhere if each.op == "register_write"}
        self._resubmits = any(each.op == "resubmit" for each in everywhere)

    def hazard(self, table: str) -> str | None:
        """Says why a detour at this ingress table could change results, or returns None."""
        before = self._ingress.before(table)
        after = self._ingress.after(table)
        if self._resubmits:
            # BMv2 runs a resubmitted packet ahead of all others, so its passes belong together.
            before = after = self._ingress.all_statements()
        earlier = self._state_used_by(before)
        later = self._state_used_by(after + self._in_egress)
        if earlier and later:
            return (
                f"packets use {earlier[0]} before it and {later[0]} after it,"
                " and other packets would run in between"
            )
        registers = [each for each in later if each != _METER]
        if registers and self._reads_the_time:
            return (
                f"packets use {registers[0]} after it and the program reads their time of arrival,"
                " which a detour would put out of order"
            )
        return None

    def _state_used_by(self, statements: Iterable[Statement]) -> list[str]:
        """Names the state in words, the registers first."""
        statements = list(statements)
        registers = {each.register for each in statements} & self._written
        names = sorted(f"the register {name}" for name in registers)
        if any(each.op == "execute_meter" for each in statements):
            names.append(_METER)
        return names
