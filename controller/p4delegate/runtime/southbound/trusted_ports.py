"""Keeps a switch informed of the ports that accept a marked packet."""

from p4delegate.runtime.southbound.real_switch import RealSwitch


async def trust_links(real: RealSwitch, wanted: set[int]) -> None:
    """Tells a switch which of its ports face another switch.

    Of calls that overlap, as a reload's and a poll's may, the last one holds.
    """
    async with real.trusting:
        ports = real.program.link_ports
        present = await real.read(ports.queries)
        await real.write_all(ports.updates(present, wanted))


async def add_links(real: RealSwitch, wanted: set[int]) -> None:
    """Does the same, but lets the ports that are links now stay so.

    A switch that comes up may be in the middle of detours over links that are yet to be discovered.
    """
    await trust_links(real, wanted | (await real.link_counts()).keys())
