"""Reads the switches' counters: the traffic of each rule and link, and which rules are idle."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Mapping

from p4delegate.core.placement import PlacedRule, Placement
from p4delegate.model.fabric import Fabric
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.planning.forecast import SHORTEST_SAMPLE
from p4delegate.runtime.ledger import Ledger
from p4delegate.runtime.program import Program
from p4delegate.runtime.southbound import RealSwitch

log = logging.getLogger(__name__)


class Monitor:
    def __init__(
        self,
        program: Program,
        fabric: Fabric,
        placement: Placement,
        switches: Mapping[str, RealSwitch],
        ledger: Ledger,
        period_s: float,
    ) -> None:
        self.link_bits: dict[tuple[str, str], float] = {}
        """What each link carried, in a period."""
        self._program = program
        self._placement = placement
        self._switches = switches
        self._ledger = ledger
        self._period_s = period_s
        self._neighbours = {(b, fabric.port(b, a)): a for a, b in fabric.bandwidths()}
        self._link_readings: dict[tuple[str, str], tuple[float, int]] = {}

    async def poll(self) -> None:
        await asyncio.gather(*map(self._poll_switch, self._switches.values()))
        now = time.monotonic()
        for rule_id, account in self._ledger.accounts.items():
            rule = self._placement.rules.get(rule_id)
            if rule and now - account.unrated_since > SHORTEST_SAMPLE * self._period_s:
                rule.bits = account.take_rate(now) * self._period_s

    def idle_rules(self) -> dict[str, list[PlacedRule]]:
        """By switch. A rule that stays idle is named again after each further timeout."""
        now = time.monotonic()
        idle: dict[str, list[PlacedRule]] = {}
        for rule_id, account in self._ledger.accounts.items():
            quiet_ns = (now - max(account.last_hit, account.reported_idle)) * 1e9
            if 0 < account.idle_timeout_ns <= quiet_ns and rule_id in self._placement.rules:
                account.reported_idle = now
                rule = self._placement.rules[rule_id]
                idle.setdefault(rule.owner.name, []).append(rule)
        return idle

    async def _poll_switch(self, switch: RealSwitch) -> None:
        table, links = self._program.table, self._program.links_table
        try:
            self._ledger.record(
                await switch.read([messages.all_entries(table.id, with_counters=True)])
            )
            ports = await switch.read([messages.all_entries(links.id, with_counters=True)])
        except P4Error as error:
            log.warning("%s: cannot read its counters: %s", switch.name, error.message)
            return
        now = time.monotonic()
        for entity in ports:
            port = links.parse_key(entity.table_entry)[0].value
            if neighbour := self._neighbours.get((switch.name, port)):
                link, count = (neighbour, switch.name), entity.table_entry.counter_data.byte_count
                then, before = self._link_readings.get(link, (now - self._period_s, count))
                self.link_bits[link] = 8 * max(0, count - before) * self._period_s / (now - then)
                self._link_readings[link] = now, count
