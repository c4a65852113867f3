"""Tells the core what detours have to avoid, from the states and from the operator's wishes."""

from collections.abc import Container, Iterable, Mapping
from typing import Protocol

from p4delegate.core.events import Core
from p4delegate.model.fabric import Link
from p4delegate.runtime.states.links import Finding, LinkState
from p4delegate.runtime.states.switches import SwitchState

_GETTING_A_PROGRAM = SwitchState.EMPTYING, SwitchState.LOADING


class HasState(Protocol):
    """A switch, as far as it matters here."""

    @property
    def state(self) -> SwitchState: ...


class Availability:
    """A drain, a reload and a push each have a fact of their own, so none undoes another.

    Switches that are down are the reconciler's business, since a recovery has to follow.
    """

    def __init__(self, core: Core, switches: Mapping[str, HasState]) -> None:
        self._core = core
        self._switches = switches
        self._links: dict[Link, LinkState] = {}
        self._drained = frozenset[str]()
        self._leaving_switches = frozenset[str]()
        self._leaving_links = frozenset[Link]()

    def state_of(self, link: Link) -> LinkState:
        """Returns a link's state."""
        return self._links.get(link, LinkState.UNCHECKED)

    def links_in(self, *states: LinkState) -> list[Link]:
        """Returns the links that have been checked, and are in one of these states."""
        return sorted(link for link, state in self._links.items() if state in states)

    def note(self, link: Link, finding: Finding) -> LinkState:
        """Takes what a check has found, and returns the link's new state."""
        before = self.state_of(link)
        after = self._links[link] = before.after(finding)
        if after is not before:
            self.update()
        return after

    def keep_only(self, links: Container[Link]) -> None:
        """Forgets the links that the network no longer has."""
        self._links = {link: state for link, state in self._links.items() if link in links}
        self.update()

    def drain(self, switches: Iterable[str]) -> None:
        """Takes all the switches that the operator has drained."""
        self._drained = frozenset(switches)
        self.update()

    def let_go(self, switches: Iterable[str], links: Iterable[Link]) -> None:
        """Takes all that the reload which is under way will remove."""
        self._leaving_switches, self._leaving_links = frozenset(switches), frozenset(links)
        self.update()

    def update(self) -> None:
        """Derives the obstacles anew. It is called whenever a state has changed."""
        pushed = {name for name, each in self._switches.items() if each.state in _GETTING_A_PROGRAM}
        leaving = (end for link in self._leaving_links for end in (link.a, link.b))
        self._core.set_drained(self._drained | self._leaving_switches | pushed, leaving)
        self._core.set_links(
            cut=self.links_in(LinkState.CUT, LinkState.FAULTY), lossy=self.links_in(LinkState.LOSSY)
        )
