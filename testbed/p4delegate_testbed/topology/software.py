"""Attaches a software switch: a large, slow table for the rules that fit nowhere else."""

from collections import defaultdict
from dataclasses import replace
from itertools import count
from pathlib import Path

from p4delegate.config import MAX_PORT
from p4delegate.errors import InputError
from p4delegate_testbed.topology.model import End, Link, Switch, Topology

NAME = "soft"
CAPACITY = 100_000  # BMv2 sets about 20 MB aside for each such table


def with_software_switch(lab: Topology) -> Topology:
    """It is linked to every switch. Each further program gets one of its own, as `soft2`."""
    by_program: dict[Path | None, list[str]] = defaultdict(list)
    for name, switch in lab.switches.items():
        if not switch.is_software:
            by_program[switch.program].append(name)
    switches, links = dict(lab.switches), list(lab.links)
    names = (NAME if n == 1 else f"{NAME}{n}" for n in count(1))
    free = (name for name in names if name not in lab.switches and name not in lab.hosts)
    for (program, served), name in zip(by_program.items(), free, strict=False):
        if len(served) > MAX_PORT:
            raise InputError(f"a software switch can serve {MAX_PORT} switches at most")
        device_id = max(each.device_id for each in switches.values()) + 1
        switches[name] = Switch(device_id, CAPACITY, {"software": True}, program=program)
        links += [Link(_free_port(lab, each), End(name, n)) for n, each in enumerate(served, 1)]
    return replace(lab, switches=switches, links=tuple(links))


def _free_port(lab: Topology, switch: str) -> End:
    """Above the others, if it can be: a program may rely on a port between them being unused."""
    ends = (end for link in lab.links for end in (link.a, link.b))
    used = {end.port or 0 for end in ends if end.node == switch}
    ports = [*range(max(used, default=0) + 1, MAX_PORT + 1), *range(1, MAX_PORT)]
    for port in ports:
        if port not in used and port != lab.switches[switch].cpu_port:
            return End(switch, port)
    raise InputError(f"{switch} has no free port for a software switch")
