"""Takes a running controller from one config to another. One with an error changes nothing."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from p4delegate.config import ControllerConfig, least_capacity
from p4delegate.core.events import Outcome
from p4delegate.errors import InputError, RunError
from p4delegate.from_settings import configured_links
from p4delegate.model.fabric import Link
from p4delegate.model.writes import DirectoryWrite, Op
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate.runtime.members import Members
from p4delegate.runtime.persistence.reconciler import Reconciler
from p4delegate.runtime.reload_checks import ReloadChecks, resized
from p4delegate.runtime.sharing_checks import who_drops_shared_entries
from p4delegate.runtime.southbound.network import LiveNetwork

_UP_WAIT_S = 60
_SUBJECT = "reload"

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Reloader:
    read_config: Callable[[], ControllerConfig]
    network: LiveNetwork
    members: Members
    reconciler: Reconciler
    checks: ReloadChecks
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
        if dropping := who_drops_shared_entries(self.network):
            raise RunError(f"the config is in force, but {dropping}")
        return changes

    async def _reload(self, new: ControllerConfig, *, overwrites: bool) -> list[str]:
        network, old = self.network, self.network.config
        links = self._links_under(new)
        added = await self.checks.check(new, links, overwrites=overwrites)
        changes = [*_changes(old, new, network.links, links)]
        if new == old:
            return changes

        removed, kept_ends = old.switches.keys() - new.switches.keys(), {k[:2] for k in links}
        try:
            await self._clear(removed, [k for k in network.links if k[:2] not in kept_ends])
            for name in removed:
                await self.members.stop_serving(name)
            await self.reconciler.reconfigure(
                partial(self._apply, new, links, added, overwrites=overwrites)
            )
        finally:
            network.availability.let_go((), ())
        for name in added:
            await self.members.serve(name)
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(
                    self.members.supervisors[name].has_answered.wait(), _UP_WAIT_S
                )
        # Those that give room come first.
        for name in sorted(
            resized(old, new), key=lambda n: -least_capacity(new.switches[n].capacity)
        ):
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

    async def _clear(self, switches: set[str], links: list[Link]) -> None:
        """Moves all detours off those that are to go."""
        view = self.network.core.view
        self.network.availability.let_go(switches, links)
        with contextlib.suppress(P4Error):
            await self.network.converger.finish_what_is_urgent()
        ports = {end for link in links for end in (link.a, link.b)}
        for each in (d for d in view.delegations() if d.rules and view.works(d.route)):
            if each.owner in switches and view.members(each.table):
                continue  # it has no rule behind that detour, and is about to lose its directory
            if not ports.isdisjoint((route := each.route).exits()):
                way = " → ".join(route.switches)
                raise RunError(f"{each.rules} rules behind {way} fit nowhere else; add room first")

    async def _empty_directories(self, name: str) -> None:
        """Keeps a member that leaves from asking the others, so that its default actions run."""
        network = self.network
        if not network.switches[name].is_up:
            return
        for table in (each for each in network.tables(name) if each.classes):
            if entries := list(network.core.view.directory(table.key, name)):
                outcome = Outcome(table.key, [[DirectoryWrite(Op.DELETE, name, entries)]])
                try:
                    await network.writer.carry_out(name, outcome)
                except P4Error as error:
                    log.error("%s may drop packets until it is reset: %s", name, error.message)

    async def _apply(
        self,
        new: ControllerConfig,
        links: tuple[Link, ...],
        added: dict[str, Program],
        *,
        overwrites: bool,
    ) -> None:
        network = self.network
        for name in network.switches.keys() - new.switches.keys():
            await self._empty_directories(name)
        for name in network.switches.keys() - new.switches.keys():
            self.members.remove(name)
        network.config, network.links = new, links
        for name, config in new.switches.items():
            if name in added:
                self.members.add(name, config, added[name], overwrites=overwrites)
            network.switches[name].config = config
        network.availability.let_go((), ())

    async def _resize(self, name: str, *, may_push: bool) -> list[str]:
        try:
            was_pushed = await self.members.supervisors[name].resize(may_push=may_push)
        except P4Error as error:
            return [f"{name} is out of reach, so its tables may not have grown: {error.message}"]
        return [f"{name} got its program again, with larger tables, and was refilled"] * was_pushed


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
