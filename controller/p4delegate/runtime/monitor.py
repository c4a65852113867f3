"""Reads the switches' counters: the traffic of each rule and link, and which rules are idle."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Mapping

from finsy.proto import p4r

from p4delegate.core.placement import PlacedRule, Placement
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.planning.forecast import SHORTEST_SAMPLE
from p4delegate.runtime.audit import Audit
from p4delegate.runtime.ledger import Ledger
from p4delegate.runtime.program import Program
from p4delegate.runtime.southbound import RealSwitch
from p4delegate.runtime.supervisor import trust_links

_ENTRIES_PER_S = 600  # for each switch; it takes BMv2 and us about 50 ms to read that many


class Monitor:
    def __init__(
        self,
        program: Program,
        placement: Placement,
        switches: Mapping[str, RealSwitch],
        ledger: Ledger,
        audit: Audit,
        defaults: Mapping[str, p4r.TableEntry],
        period_s: float,
    ) -> None:
        fabric = placement.reach.fabric
        self._audit = audit
        self._defaults = defaults
        self.link_bits: dict[tuple[str, str], float] = {}
        """What each link carried, in a period."""
        self._program = program
        self._placement = placement
        self._switches = switches
        self._ledger = ledger
        self._period_s = period_s
        self._neighbours = {(b, fabric.port(b, a)): a for a, b in fabric.bandwidths()}
        self._polls: dict[str, asyncio.Task[list[PlacedRule]]] = {}
        self._last_read: dict[str, float] = {}
        self._link_readings: dict[tuple[str, str], tuple[float, int]] = {}

    async def poll(self) -> dict[str, list[PlacedRule]]:
        """Gives the idle rules, by switch. One that stays idle comes again after each timeout.

        A switch that is slow to answer is not waited for; its results come with a later poll.
        """
        for name, switch in self._switches.items():
            if switch.is_up and name not in self._polls:
                self._polls[name] = asyncio.create_task(self._poll_switch(switch))
        if self._polls:
            await asyncio.wait(self._polls.values(), timeout=self._period_s / 2)
        idle: dict[str, list[PlacedRule]] = {}
        for name in [name for name, poll in self._polls.items() if poll.done()]:
            for rule in self._polls.pop(name).result():
                if rule.rule.id in self._placement.rules:
                    idle.setdefault(rule.owner.name, []).append(rule)
        return idle

    async def _poll_switch(self, switch: RealSwitch) -> list[PlacedRule]:
        try:
            await self._read_links(switch)
            return await self._read_rules(switch)
        except P4Error as error:
            switch.fail(f"its counters cannot be read: {error.message}")
            return []

    async def _read_rules(self, switch: RealSwitch) -> list[PlacedRule]:
        """A large table is read less often, so that reading takes a bounded share of the time."""
        began, entries = time.monotonic(), self._placement.switches[switch.name].used
        if began - self._last_read.get(switch.name, 0) < entries / _ENTRIES_PER_S:
            return []
        self._last_read[switch.name] = began
        query = messages.all_entries(self._program.table.id, with_counters=True)
        entities = await switch.read([query], entries)
        rule_ids = self._ledger.record(entities)
        self._audit.check_rules(switch, entities)
        now, idle = time.monotonic(), []
        for rule in filter(None, map(self._placement.rules.get, rule_ids)):
            account = self._ledger.account(rule.rule.id)
            if now - account.unrated_since > SHORTEST_SAMPLE * self._period_s:
                rule.bits = account.take_rate(now) * self._period_s
            if (
                0
                < account.idle_timeout_ns
                <= 1e9 * (began - max(account.last_hit, account.reported_idle))
            ):
                account.reported_idle = began
                idle.append(rule)
        return idle

    async def _read_links(self, switch: RealSwitch) -> None:
        links = self._program.links_table
        default = messages.default_entry(self._program.default_table.id)
        found, *ports = await switch.read(
            [default, messages.all_entries(links.id, with_counters=True)]
        )
        is_changed = found.table_entry != self._defaults.get(switch.name, found.table_entry)
        self._audit.check(switch, "default entries", [found.SerializeToString()] * is_changed)
        trusted = {links.parse_key(entity.table_entry)[0].value for entity in ports}
        if trusted != self._placement.reach.fabric.link_ports(
            switch.name
        ) and self._audit.may_repair(switch):
            await trust_links(switch, self._program, self._placement)
        now = time.monotonic()
        for entity in ports:
            port = links.parse_key(entity.table_entry)[0].value
            if neighbour := self._neighbours.get((switch.name, port)):
                link, count = (neighbour, switch.name), entity.table_entry.counter_data.byte_count
                then, before = self._link_readings.get(link, (now - self._period_s, count))
                self.link_bits[link] = 8 * max(0, count - before) * self._period_s / (now - then)
                self._link_readings[link] = now, count
