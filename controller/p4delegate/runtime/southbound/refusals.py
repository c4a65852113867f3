"""Finds out what it means when a switch refuses some updates of a Write."""

from collections.abc import Mapping, Sequence

from p4delegate.model.match import Match
from p4delegate.model.order import SCOPES
from p4delegate.model.rule import DEFAULT_RULE
from p4delegate.model.writes import Op, RuleEntry, Write
from p4delegate.p4runtime import messages, wire
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.encoding import encoder_for
from p4delegate.runtime.southbound.real_switch import RealSwitch, SwitchError

_MAYBE_FULL = Code.RESOURCE_EXHAUSTED, Code.UNKNOWN  # BMv2 gives the second for other faults too
_NOT_ABOUT_THE_ENTRY = Code.ALREADY_EXISTS, Code.NOT_FOUND, Code.UNAVAILABLE


class FullTableError(SwitchError):
    """A table holds fewer entries than it was thought to."""

    def __init__(self, switch: str, table: str) -> None:
        super().__init__(switch, "a table is full before its stated size")
        self.table = table


class RejectionError(SwitchError):
    """A switch will not have these entries, although it has room."""

    def __init__(self, switch: str, verdicts: Mapping[Write, P4Error]) -> None:
        super().__init__(switch, f"it rejected an entry: {next(iter(verdicts.values())).message}")
        self.is_about_guests = any(write.entry.owner != switch for write in verdicts)
        self.by_rule = {
            entry.rule.id: error
            for (_, entry), error in verdicts.items()
            if isinstance(entry, RuleEntry) and entry.cut is None
        }


async def diagnose(real: RealSwitch, refused: Sequence[tuple[Write, P4Error]]) -> SwitchError:
    maybe_full = {w.entry.table for w, e in refused if w.op is Op.INSERT and e.code in _MAYBE_FULL}
    for table in sorted(maybe_full):
        if not await _has_room(real, table):
            return FullTableError(real.name, table)
    verdicts = {
        write: error
        for write, error in refused
        if write.op is not Op.DELETE and error.code not in _NOT_ABOUT_THE_ENTRY
    }
    if verdicts:
        return RejectionError(real.name, verdicts)
    return SwitchError(real.name, f"it rejected a write: {refused[0][1].message}")


async def _has_room(real: RealSwitch, key: str) -> bool:
    """Tries a plain entry, in the one scope that no packet ever has."""
    table = real.program.by_key[key]
    rule = DEFAULT_RULE._replace(match=Match(0, table.visible.exact_bits))
    entry, encoder = RuleEntry(key, real.name, real.name, rule, SCOPES, 1), encoder_for(table)
    encoded = encoder.whole(entry)
    (error,) = await real.write([wire.update(messages.INSERT, encoded)])
    if not error:
        await real.write([wire.update(messages.DELETE, encoded)])
    return not error
