"""The ports that accept a marked packet."""

import asyncio

from p4delegate.config import SwitchConfig
from p4delegate.pipeline.program import Program
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.trusted_ports import trust_links
from tests.support import live


def test_of_changes_that_overlap_none_fails_and_the_last_holds(start):
    testbed, program = start(live.network(), controller=False), Program.built_in()
    with testbed.client("s1", direct=True) as client:
        client.set_pipeline(program.for_switch(20))
    address = testbed.switch("s1")["switch_address"]
    config = SwitchConfig(address="unused", switch_address=address, device_id=1)

    async def trusted_after(*changes):
        real = RealSwitch("s1", config, program, lambda _: None, lambda *_: None, lambda: None)
        await real.connect(2**64)
        await asyncio.gather(*(trust_links(real, ports) for ports in changes))
        counts = await real.link_counts()
        await real.close()
        return counts.keys()

    assert asyncio.run(trusted_after({1, 2}, {1, 2, 3}, {2, 3})) == {2, 3}
