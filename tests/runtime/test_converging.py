"""Background work that a reload overtakes."""

import asyncio
from types import SimpleNamespace

from p4delegate.core.events import Core, CoreOptions
from p4delegate.model.fabric import Fabric, Link, Port
from p4delegate.model.writes import Grace
from p4delegate.runtime.southbound.converging import Converger


def test_a_wait_on_a_link_that_is_removed_meanwhile_is_given_up():
    link = Link(Port("s1", 1), Port("s2", 1), 1e9, 0)
    core = Core(Fabric(["s1", "s2"], [link], [], []), CoreOptions(), {})
    grace = Grace("s1", frozenset([core.view.fabric.follow("s1", [1])]), 1)

    async def probe_during_a_reload(_):
        core.reconfigure(Fabric(["s1", "s2"], [], [], []), CoreOptions())
        core.view.fabric.peer(link.a)  # as the prober does for a probe that is late

    converger = Converger(core, SimpleNamespace(wait=probe_during_a_reload), {})

    assert asyncio.run(converger._wait(grace)) is False
