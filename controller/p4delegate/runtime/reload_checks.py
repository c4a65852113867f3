"""Finds out whether a running network can take a new config, and changes nothing."""

import asyncio
import socket
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from p4delegate.config import ControllerConfig, GivenCapacity, SwitchConfig
from p4delegate.errors import InputError, RunError
from p4delegate.from_settings import delegated_table, make_planner
from p4delegate.model.fabric import Link
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.members import Members
from p4delegate.runtime.persistence.charge import Charge
from p4delegate.runtime.persistence.first_contact import (
    FirstContact,
    WouldWipeError,
    refusal_of_all,
)
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.programs import Programs
from p4delegate.runtime.sharing_checks import check_shared_table
from p4delegate.runtime.southbound.link_checks import frame_bytes
from p4delegate.runtime.southbound.link_watch import LinkWatch
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.scouting import scout

_FIXED = "program", "delegate", "share", "classes", "journal", "election_id"
_FIXED_TOO = "status_socket", "page_port", "tls", "owner_uid"
_FIXED_IN_A_SWITCH = "address", "switch_address", "device_id", "cpu_port", "program", "switch_tls"
_CONTACT_WAIT_S = 5


@dataclass(frozen=True, slots=True)
class ReloadChecks:
    """Each check raises `InputError` or `RunError`, with the cause and what to do."""

    network: LiveNetwork
    journal: Journal
    charge: Charge
    members: Members
    links: LinkWatch

    async def check(
        self, new: ControllerConfig, links: Sequence[Link], *, overwrites: bool
    ) -> dict[str, Program]:
        """Makes all checks, and returns the programs of the switches that are new."""
        old = self.network.config
        if self.charge.lost:
            raise RunError(f"this controller {self.charge.lost}")
        for setting in _fixed_settings_changed(old, new):
            raise InputError(f"{setting}: this changes only with a restart of the controller")
        make_planner(new)
        programs, added = Programs(new), [name for name in new.switches if name not in old.switches]
        for name in added:
            await self._check_newcomer(name, new.switches[name], overwrites=overwrites)
        its_programs = programs.at_the_start(self.journal, added)
        if not overwrites:
            contacts = {n: FirstContact(n, new, its, programs) for n, its in its_programs.items()}
            await self._check_nothing_is_wiped(contacts)
            for name in resized(old, new):
                await self._check_no_push(name, new.switches[name].capacity)
        await self._check_frames_fit(new, links, its_programs)
        await self.network.writer.suspects.in_step.wait()
        self._check_rules_fit(new)
        tables = {t.key: t for name in old.switches for t in self.network.tables(name) if t.classes}
        for table in tables.values():
            check_shared_table(self.network, table, new, links, its_programs)
        return its_programs

    async def _check_newcomer(self, name: str, config: SwitchConfig, *, overwrites: bool) -> None:
        try:
            seen = await asyncio.wait_for(scout(config), _CONTACT_WAIT_S)
        except (asyncio.TimeoutError, P4Error) as error:
            raise RunError(f"{name} at {config.switch_address}: {error or 'no answer'}") from None
        if objection := self.charge.objection(name, seen, overwrites=overwrites):
            raise RunError(objection)
        host, _, port = config.address.rpartition(":")
        if not config.address.startswith("unix:"):
            try:
                family = socket.AF_INET6 if "[" in host else socket.AF_INET
                socket.create_server((host.strip("[]"), int(port)), family=family).close()
            except (OSError, ValueError, OverflowError) as error:
                raise InputError(f"switches.{name}.address: cannot listen there: {error}") from None

    async def _check_nothing_is_wiped(self, newcomers: dict[str, FirstContact]) -> None:
        refusals = []
        for name, contact in newcomers.items():
            try:
                await self._check_can_join(name, contact)
            except WouldWipeError as error:
                refusals.append(error)
        if refusals:
            raise refusal_of_all(refusals)

    async def _check_can_join(self, name: str, contact: FirstContact) -> None:
        try:
            found = await contact.check(is_known=name in self.journal.switches())
        except P4Error as error:
            raise RunError(f"{name}: {error.message}") from None
        if found and found.has_delegations:
            raise WouldWipeError(
                name,
                "it has rules on other switches, and those are adopted only at a start",
                "restart the controller with this config",
            )

    async def _check_no_push(self, name: str, capacity: GivenCapacity) -> None:
        try:
            needs_push = await self.members.supervisors[name].needs_push_for(capacity)
        except P4Error:  # it is down, and its return pushes nothing for the sake of a size alone
            return
        if needs_push:
            raise RunError(
                f"switches.{name}.capacity: for larger tables, {name} needs its program again,"
                " which clears its registers and counters, and interrupts its traffic. Nothing"
                " was changed; run `p4delegate reload --overwrite-switches` to allow that"
            )

    async def _check_frames_fit(
        self, new: ControllerConfig, links: Iterable[Link], added: Mapping[str, Program]
    ) -> None:
        present = {name: real.program for name, real in self.network.switches.items()}
        needed = frame_bytes(new.mtu, [(present | dict(added))[name] for name in new.switches])
        if needed <= frame_bytes(self.network.config.mtu, present.values()):
            return
        problems = await asyncio.gather(*(self.links.why_too_narrow(k, needed) for k in links))
        for problem in filter(None, problems):
            raise RunError(f"mtu: a link is too narrow for this config: {problem}")

    def _check_rules_fit(self, new: ControllerConfig) -> None:
        """Checks the tables that are not shared.

        It counts, since an attempt that must fail would take others' free slots meanwhile.
        """
        old, view = self.network.config, self.network.core.view
        leaving = old.switches.keys() - new.switches.keys()
        for each in (d for d in view.delegations() if d.owner in leaving and d.rules):
            if each.owner not in view.obstacles.down and not view.members(each.table):
                raise RunError(f"{each.owner} has rules on other switches; delete those first")
        for name in old.switches.keys() - view.obstacles.down:
            for table in (each for each in self.network.tables(name) if not each.classes):
                if name in leaving:
                    self._check_room(new, table, name, view.use(table.key, name).hosted)
                    continue
                if name in resized(old, new):
                    self._check_room(new, table, name, -self._room(new, table, name))
                if new.switches[name] != old.switches[name]:
                    self._check_pins(new, table, name)

    def _room(self, new: ControllerConfig, table: WovenTable, name: str) -> int:
        """Returns the slots that no rule will need under the new config. It may be negative."""
        use = self.network.core.view.use(table.key, name)
        return self._capacity(new, table, name) - use.own - use.hosted

    def _capacity(self, new: ControllerConfig, table: WovenTable, name: str) -> int:
        program = self.network.switches[name].program
        return program.capacities(new.switches[name].capacity)[program.by_key[table.key].real.id]

    def _check_room(self, new: ControllerConfig, table: WovenTable, name: str, rules: int) -> None:
        view = self.network.core.view
        others = (view.switches()[table.key] & new.switches.keys()) - view.obstacles.down - {name}
        if rules > max(0, sum(self._room(new, table, each) for each in others)):
            raise RunError(f"{rules} rules on {name} fit nowhere else; add room first")

    def _check_pins(self, new: ControllerConfig, table: WovenTable, name: str) -> None:
        capacity, view = self._capacity(new, table, name), self.network.core.view
        if not (pins := delegated_table(new, table, {name: capacity}).pinned[name]):
            return
        rules = view.rules(table.key, name)
        pinned = sum(any(pin.contains(rule.match) for pin in pins) for rule in rules)
        room = capacity - 1 - (len(rules) >= capacity)  # the spare slot, and an aggregation rule
        if pinned > room:
            raise RunError(
                f"switches.{name}.pinned: {pinned} rules of {table.visible.name} would have to"
                f" stay on {name}, which has room for {room}"
            )


def resized(old: ControllerConfig, new: ControllerConfig) -> list[str]:
    """Returns the switches whose capacity changes."""
    kept = (name for name in new.switches if name in old.switches)
    return [name for name in kept if new.switches[name].capacity != old.switches[name].capacity]


def _fixed_settings_changed(old: ControllerConfig, new: ControllerConfig) -> Iterator[str]:
    yield from (key for key in (*_FIXED, *_FIXED_TOO) if getattr(old, key) != getattr(new, key))
    for name in old.switches.keys() & new.switches.keys():
        before, after = old.switches[name], new.switches[name]
        keys = (key for key in _FIXED_IN_A_SWITCH if getattr(before, key) != getattr(after, key))
        yield from (f"switches.{name}.{key}" for key in keys)
