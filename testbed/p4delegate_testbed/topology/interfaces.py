"""What a topology's interfaces are called."""

from p4delegate_testbed.topology.model import End, Topology

LONGEST_NAME = 15


def interface_names(topology: Topology) -> dict[End, str]:
    """For the links' ports: `s1-eth3` as in Mininet, or by number if a name is too long."""
    ends = [end for link in topology.links for end in (link.a, link.b) if end.port is not None]
    return _fitting(topology, {end: f"-eth{end.port}" for end in ends})


def cpu_interface_names(topology: Topology) -> dict[End, tuple[str, str]]:
    """For the switches that have one: the switch's end, and the controller's."""
    ends = [End(name, s.cpu_port) for name, s in topology.switches.items() if s.has_cpu_interface]
    names = _fitting(topology, dict.fromkeys(ends, "-cpu-eth0"))
    return {end: (name, f"{name[:-1]}1") for end, name in names.items()}


def _fitting(topology: Topology, endings: dict[End, str]) -> dict[End, str]:
    names = {end: end.node + ending for end, ending in endings.items()}
    if all(len(name) <= LONGEST_NAME for name in names.values()):
        return names
    numbers = {name: number for number, name in enumerate(topology.switches, start=1)}
    return {end: f"s{numbers[end.node]}{ending}" for end, ending in endings.items()}
