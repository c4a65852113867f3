"""Reads the switches' counters: the traffic of each rule and link, and which rules are idle."""

import asyncio
import time

from p4delegate.model.writes import RuleEntry
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import P4Error
from p4delegate.planning.forecast import SHORTEST_SAMPLE
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.tamper_watch import TamperWatch
from p4delegate.runtime.southbound.trusted_ports import trust_links

_ENTRIES_PER_S = 600  # for each switch; it takes BMv2 and us about 50 ms to read that many


class CounterPoller:
    def __init__(self, network: LiveNetwork) -> None:
        self.link_bits: dict[tuple[str, str], float] = {}
        """What each link carried, in a period."""
        self._network, self._program, self._core = network, network.program, network.core
        self._period_s, fabric = network.config.period_s, network.core.view.fabric
        self._tampering = TamperWatch(network)
        self._neighbours = {(b, fabric.port(b, a)): a for a, b in fabric.bandwidths()}
        self._polls: dict[str, asyncio.Task[list[RuleEntry]]] = {}
        self._last_read: dict[str, float] = {}
        self._link_readings: dict[tuple[str, str], tuple[float, int]] = {}

    async def poll(self) -> dict[str, list[RuleEntry]]:
        """Gives the idle rules, by switch. One that stays idle comes again after each timeout.

        A switch that is slow to answer is not waited for; its results come with a later poll.
        """
        for name, switch in self._network.switches.items():
            if switch.is_up and name not in self._polls:
                self._polls[name] = asyncio.create_task(self._poll_switch(switch))
        if self._polls:
            await asyncio.wait(self._polls.values(), timeout=self._period_s / 2)
        idle: dict[str, list[RuleEntry]] = {}
        for name in [name for name, poll in self._polls.items() if poll.done()]:
            for rule in self._polls.pop(name).result():
                if self._core.view.entry(rule.table, rule.rule.id):
                    idle.setdefault(rule.owner, []).append(rule)
        return idle

    async def _poll_switch(self, switch: RealSwitch) -> list[RuleEntry]:
        try:
            await self._read_links(switch)
            return await self._read_rules(switch)
        except P4Error as error:
            switch.fail(f"its counters cannot be read: {error.message}")
            return []

    async def _read_rules(self, switch: RealSwitch) -> list[RuleEntry]:
        """A large table is read less often, so that reading takes a bounded share of the time."""
        table, view = self._program.table.name, self._core.view
        began, entries = time.monotonic(), view.used(table, switch.name)
        if began - self._last_read.get(switch.name, 0) < entries / _ENTRIES_PER_S:
            return []
        self._last_read[switch.name] = began
        query = messages.all_entries(self._program.table.id, with_counters=True)
        entities = await switch.read([query], entries)
        rule_ids = self._network.counters.record(entities)
        self._tampering.check_rules(switch, entities)
        now, idle, bits = time.monotonic(), [], {}
        for rule in filter(None, (view.entry(table, rule_id) for rule_id in rule_ids)):
            account = self._network.counters.account(rule.rule.id)
            if now - account.unrated_since > SHORTEST_SAMPLE * self._period_s:
                bits[rule.rule.id] = account.take_rate(now) * self._period_s
            quiet_ns = 1e9 * (began - max(account.last_hit, account.reported_idle))
            if 0 < account.idle_timeout_ns <= quiet_ns:
                account.reported_idle = began
                idle.append(rule)
        self._core.measure(table, bits)
        return idle

    async def _read_links(self, switch: RealSwitch) -> None:
        links = self._program.links_table
        default = messages.default_entry(self._program.default_table.id)
        found, *ports = await switch.read(
            [default, messages.all_entries(links.id, with_counters=True)]
        )
        is_changed = found.table_entry != self._network.defaults.get(switch.name, found.table_entry)
        self._tampering.check(switch, "default entries", [found.SerializeToString()] * is_changed)
        trusted = {links.parse_key(entity.table_entry)[0].value for entity in ports}
        wanted = self._core.view.fabric.link_ports(switch.name)
        if trusted != wanted and self._tampering.may_repair(switch):
            await trust_links(switch, self._program, wanted)
        now = time.monotonic()
        for entity in ports:
            port = links.parse_key(entity.table_entry)[0].value
            if neighbour := self._neighbours.get((switch.name, port)):
                link, count = (neighbour, switch.name), entity.table_entry.counter_data.byte_count
                then, before = self._link_readings.get(link, (now - self._period_s, count))
                self.link_bits[link] = 8 * max(0, count - before) * self._period_s / (now - then)
                self._link_readings[link] = now, count
