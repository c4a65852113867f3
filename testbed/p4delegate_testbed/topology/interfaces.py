"""What a topology's interfaces are called."""

from p4delegate_testbed.topology.model import End, Topology

HOST_INTERFACE = "eth0"
_LONGEST_NAME = 15


def interface_names(topology: Topology) -> dict[End, str]:
    """For the switches' ports: `s1-eth3` as in Mininet, or by number if a name is too long."""
    ends = [end for link in topology.links for end in (link.a, link.b) if end.port is not None]
    names = {end: f"{end.node}-eth{end.port}" for end in ends}
    if all(len(name) <= _LONGEST_NAME for name in names.values()):
        return names
    numbers = {name: number for number, name in enumerate(topology.switches, start=1)}
    return {end: f"s{numbers[end.node]}-eth{end.port}" for end in ends}
