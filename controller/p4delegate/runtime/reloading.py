"""Takes a running controller from one config to another. One with an error changes nothing."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from p4delegate.config import ControllerConfig, SwitchConfig
from p4delegate.errors import InputError, RunError
from p4delegate.from_settings import configured_links, make_planner
from p4delegate.model.fabric import Link
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate.runtime.members import Members
from p4delegate.runtime.persistence.charge import Charge
from p4delegate.runtime.persistence.first_contact import (
    FirstContact,
    WouldWipeError,
    refusal_of_all,
)
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.programs import Programs
from p4delegate.runtime.persistence.reconciler import Reconciler
from p4delegate.runtime.southbound.network import LiveNetwork
from p4delegate.runtime.southbound.scouting import scout

_FIXED = "program", "delegate", "journal", "election_id"
_FIXED_TOO = "status_socket", "page_port", "tls", "owner_uid"
_FIXED_IN_A_SWITCH = "address", "switch_address", "device_id", "cpu_port", "program", "switch_tls"
_CONTACT_WAIT_S, _UP_WAIT_S = 5, 60
_SUBJECT = "reload"

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Reloader:
    read_config: Callable[[], ControllerConfig]
    network: LiveNetwork
    journal: Journal
    charge: Charge
    members: Members
    reconciler: Reconciler
    _one_at_a_time: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def reload(self, *, overwrites: bool) -> list[str]:
        """Returns what has changed, in words. Raises `InputError` or `RunError`.

        Only with `overwrites` may a switch lose its entries or its registers to a new pipeline.
        """
        async with self._one_at_a_time:
            try:
                changes = await self._reload(self.read_config(), overwrites=overwrites)
            except (InputError, RunError) as error:
                self.network.problems[_SUBJECT] = f"has refused a new config: {error}"
                log.error("the new config is refused: %s", error)
                raise
        self.network.problems.pop(_SUBJECT, None)
        log.info("reloaded: %s", "; ".join(changes) or "nothing has changed")
        return changes

    async def _reload(self, new: ControllerConfig, *, overwrites: bool) -> list[str]:
        network, old = self.network, self.network.config
        if self.charge.lost:
            raise RunError(f"this controller {self.charge.lost}")
        for setting in _fixed_settings_changed(old, new):
            raise InputError(f"{setting}: this changes only with a restart of the controller")
        make_planner(new)
        programs, added = Programs(new), [name for name in new.switches if name not in old.switches]
        for name in added:
            await self._check_newcomer(name, new.switches[name], overwrites=overwrites)
        its_programs = programs.at_the_start(self.journal, added)
        kept = (name for name in new.switches if name in old.switches)
        resized = [n for n in kept if new.switches[n].capacity != old.switches[n].capacity]
        if not overwrites:
            contacts = {n: FirstContact(n, new, its, programs) for n, its in its_programs.items()}
            await self._check_nothing_is_wiped(contacts)
            for name in resized:
                await self._check_no_push(name, new.switches[name].capacity)
        removed, links = old.switches.keys() - new.switches.keys(), self._links_under(new)
        changes = [*_changes(old, new, network.links, links)]
        if new == old:
            return changes

        await self._clear(
            removed, [link for link in network.links if link[:2] not in {e[:2] for e in links}]
        )
        for name in removed:
            await self.members.stop_serving(name)
        await self.reconciler.reconfigure(
            partial(self._apply, new, links, its_programs, overwrites=overwrites)
        )
        for name in added:
            await self.members.serve(name)
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(
                    self.members.supervisors[name].has_answered.wait(), _UP_WAIT_S
                )
        for name in sorted(resized, key=lambda n: -(new.switches[n].capacity or 0)):  # room first
            changes += await self._resize(name, may_push=overwrites)
        with contextlib.suppress(P4Error):  # the status tells what could not be moved
            await network.converger.finish_what_is_urgent()
        return changes

    def _links_under(self, new: ControllerConfig) -> tuple[Link, ...]:
        if not new.discovers_links:
            return configured_links(new)
        return tuple(
            e for e in self.network.links if {e.a.switch, e.b.switch} <= new.switches.keys()
        )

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

    async def _check_no_push(self, name: str, capacity: int | None) -> None:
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

    async def _clear(self, switches: set[str], links: list[Link]) -> None:
        """Moves all detours off those that are to go."""
        core, view = self.network.core, self.network.core.view
        await self.network.writer.suspects.in_step.wait()
        for each in (d for d in view.delegations() if d.owner in switches and d.rules):
            if each.owner not in view.obstacles.down:
                raise RunError(f"{each.owner} has rules on other switches; delete those first")
        for name in switches:
            self._check_room(name, switches)
        ports = {end for link in links for end in (link.a, link.b)}
        core.set_drained(self.journal.drained() | switches, ports)
        with contextlib.suppress(P4Error):
            await self.network.converger.finish_what_is_urgent()
        for each in (d for d in view.delegations() if d.rules and view.works(d.route)):
            if not ports.isdisjoint((route := each.route).exits()):
                core.set_drained(self.journal.drained())
                way = " → ".join(route.switches)
                raise RunError(f"{each.rules} rules behind {way} fit nowhere else; add room first")

    def _check_room(self, name: str, leaving: set[str]) -> None:
        """By counting, since an attempt that must fail would take others' free slots meanwhile."""
        switches, view = self.network.switches, self.network.core.view
        for key in switches[name].program.by_key:
            staying = (n for n in switches.keys() - leaving if key in switches[n].program.by_key)
            uses = [view.use(key, each) for each in staying]
            room = sum(each.capacity - each.own - each.hosted for each in uses)
            if (guests := view.use(key, name).hosted) > room and name not in view.obstacles.down:
                raise RunError(f"{guests} rules on {name} fit nowhere else; add room first")

    def _apply(
        self,
        new: ControllerConfig,
        links: tuple[Link, ...],
        added: dict[str, Program],
        *,
        overwrites: bool,
    ) -> None:
        network = self.network
        for name in network.switches.keys() - new.switches.keys():
            self.members.remove(name)
        network.config, network.links = new, links
        for name, config in new.switches.items():
            if name in added:
                self.members.add(name, config, added[name], overwrites=overwrites)
            network.switches[name].config = config
        network.core.set_drained(self.journal.drained())

    async def _resize(self, name: str, *, may_push: bool) -> list[str]:
        try:
            was_pushed = await self.members.supervisors[name].resize(may_push=may_push)
        except P4Error as error:
            return [f"{name} is out of reach, so its tables may not have grown: {error.message}"]
        return [f"{name} got its program again, with larger tables, and was refilled"] * was_pushed


def _fixed_settings_changed(old: ControllerConfig, new: ControllerConfig) -> Iterator[str]:
    yield from (key for key in (*_FIXED, *_FIXED_TOO) if getattr(old, key) != getattr(new, key))
    for name in old.switches.keys() & new.switches.keys():
        before, after = old.switches[name], new.switches[name]
        keys = (key for key in _FIXED_IN_A_SWITCH if getattr(before, key) != getattr(after, key))
        yield from (f"switches.{name}.{key}" for key in keys)


def _changes(
    old: ControllerConfig, new: ControllerConfig, before: tuple[Link, ...], after: tuple[Link, ...]
) -> Iterator[str]:
    yield from (f"added {name}" for name in new.switches if name not in old.switches)
    yield from (f"removed {name}" for name in old.switches if name not in new.switches)
    yield from (f"added the link {link}" for link in after if link not in before)
    yield from (f"removed the link {link}" for link in before if link not in after)
    for name in (each for each in new.switches if each in old.switches):
        differing = (
            k for k, value in new.switches[name] if value != getattr(old.switches[name], k)
        )
        yield from (f"changed switches.{name}.{key}" for key in differing)
    differing = (key for key, value in new if value != getattr(old, key))
    yield from (f"changed {key}" for key in differing if key not in ("switches", "links"))
