"""Notices entries that were changed behind the controller's back."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable

from finsy.proto import p4r

from p4delegate.core.placement import Placement
from p4delegate.core.script import Entry
from p4delegate.model.rule import Rule
from p4delegate.runtime.decoding import EntryDecoder
from p4delegate.runtime.southbound import RealSwitch

_GRACE_PERIODS = 5  # after another primary has left; it may be an operator who is not done yet

log = logging.getLogger(__name__)


class Audit:
    """A reading races with writes, so a difference counts only if the next reading has it too."""

    def __init__(
        self,
        placement: Placement,
        decoder: EntryDecoder,
        period_s: float,
        repair: Callable[[], None],
    ) -> None:
        self._placement = placement
        self._decoder = decoder
        self._grace_s = _GRACE_PERIODS * period_s
        self._repair = repair
        self._suspects: dict[tuple[str, str], set[object]] = {}

    def may_repair(self, real: RealSwitch) -> bool:
        return real.is_primary and time.monotonic() - real.last_overruled > self._grace_s

    def check_rules(self, real: RealSwitch, entities: Iterable[p4r.Entity]) -> None:
        switch, down = self._placement.switches[real.name], self._placement.reach.obstacles.down
        expected: set[Entry] = {rule.entry for rule in switch.at_home}
        expected.update(delegation.entry for delegation in switch.delegations())
        expected.update(rule.entry for guest in switch.guests for rule in guest.members)
        found = (self._decoder.decode(real.name, e.table_entry, self._find_rule) for e in entities)
        self.check(
            real, "entries", {*expected} ^ {each for each in found if each.owner not in down}
        )

    def check(self, real: RealSwitch, what: str, differences: Iterable[object]) -> None:
        suspects = set(differences)
        confirmed = suspects & self._suspects.get((real.name, what), set())
        self._suspects[real.name, what] = suspects
        if confirmed and self.may_repair(real):
            log.warning(
                "%s: %d of its %s were changed by someone else", real.name, len(confirmed), what
            )
            del self._suspects[real.name, what]
            self._repair()

    def _find_rule(self, rule_id: int) -> tuple[str, Rule] | None:
        rule = self._placement.rules.get(rule_id)
        return (rule.owner.name, rule.rule) if rule else None
