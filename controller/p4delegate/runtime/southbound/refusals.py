"""Finds out what it means when a switch refuses some updates of a Write."""

from collections.abc import Mapping, Sequence

from p4delegate.model.match import Match
from p4delegate.model.rule import DEFAULT_ACTION, Rule
from p4delegate.model.sharing import entry_id_of
from p4delegate.model.writes import SCOPES, ClassWrite, DirectoryWrite, Op, RuleWrite, Stray
from p4delegate.p4runtime import messages, wire
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.encoding import encoder_for
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.southbound.real_switch import RealSwitch, SwitchError

EntryWrite = RuleWrite | DirectoryWrite | ClassWrite | Stray

_MAYBE_FULL = Code.RESOURCE_EXHAUSTED, Code.UNKNOWN  # BMv2 gives the second for other faults too
_NOT_ABOUT_THE_ENTRY = Code.ALREADY_EXISTS, Code.NOT_FOUND, Code.UNAVAILABLE


class FullTableError(SwitchError):
    """A table holds fewer entries than it was thought to."""

    def __init__(self, switch: str, table: str) -> None:
        super().__init__(switch, "a table is full before its stated size")
        self.table = table


class ClassTableError(SwitchError):
    """A shared table's acknowledged rules need more classes than a switch has room for."""

    def __init__(self, switch: str, table: str) -> None:
        cause = f"the class table of {table} is too small for the rules"
        super().__init__(switch, f'{cause}; raise the setting "classes", and start again')


class GuestsRefusedError(SwitchError):
    """A switch takes no entry of another switch, not even the plainest."""


class RejectionError(SwitchError):
    """A switch will not have these entries, although it has room."""

    def __init__(
        self, switch: str, by_rule: Mapping[int, P4Error], *, is_about_guests: bool
    ) -> None:
        super().__init__(switch, f"it rejected an entry: {next(iter(by_rule.values())).message}")
        self.is_about_guests = is_about_guests
        self._by_rule = by_rule

    def verdict_on(self, rule: Rule) -> P4Error | None:
        """Returns the switch's error for a rule's entry. A shared entry has an id of its own."""
        return self._by_rule.get(rule.id) or self._by_rule.get(entry_id_of(rule.id))


async def diagnose(
    real: RealSwitch,
    table: WovenTable,
    writes: Sequence[EntryWrite],
    results: Sequence[P4Error | None],
) -> SwitchError | None:
    """Takes the result for each entry of the writes, and returns what has gone wrong."""
    subjects: list[tuple[EntryWrite, Rule | None]] = []
    for write in writes:
        if isinstance(write, RuleWrite):
            subjects += [(write, rule) for rule in write.rules]
        else:
            subjects += [(write, None)] * (1 if isinstance(write, Stray) else len(write.entries))
    # A stray that will not go is the tamper watch's to report, and holds nothing up.
    refused = [
        (write, rule, error)
        for (write, rule), error in zip(subjects, results, strict=True)
        if error and not isinstance(write, Stray)
    ]
    may_be_full = any(r and w.op is Op.INSERT and e.code in _MAYBE_FULL for w, r, e in refused)
    if may_be_full and not await _has_room(real, table):
        return FullTableError(real.name, table.key)
    verdicts = [
        (write.owner, rule.id, error)
        for write, rule, error in refused
        if isinstance(write, RuleWrite) and rule and not rule.is_shortcut
        if write.op is not Op.DELETE and error.code not in _NOT_ABOUT_THE_ENTRY
    ]
    if verdicts:
        is_about_guests = any(owner != real.name for owner, _, _ in verdicts)
        if is_about_guests and not await _has_room(real, table):
            return GuestsRefusedError(real.name, f"it takes no guests: {verdicts[0][2].message}")
        by_rule = {rule_id: error for _, rule_id, error in verdicts}
        return RejectionError(real.name, by_rule, is_about_guests=is_about_guests)
    inserts = (write for write, _, e in refused if write.op is Op.INSERT and e.code in _MAYBE_FULL)
    if any(isinstance(write, ClassWrite) for write in inserts):
        return ClassTableError(real.name, table.visible.name)
    if refused:
        return SwitchError(real.name, f"it rejected a write: {refused[0][2].message}")
    return None


async def _has_room(real: RealSwitch, table: WovenTable) -> bool:
    """Tries a plain entry, in the one scope that no packet ever has."""
    rule = Rule(0, Match(0, table.visible.exact_bits), 1, DEFAULT_ACTION, 1)
    encoded = encoder_for(table).whole(SCOPES, rule)
    (error,) = await real.write([wire.update(messages.INSERT, encoded)])
    if not error:
        await real.write([wire.update(messages.DELETE, encoded)])
    return not error
