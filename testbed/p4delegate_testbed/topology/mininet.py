"""Reads files that leave the ports to Mininet: the tutorials' of 2018, and p4app's of 2017."""

from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, Field

from p4delegate.errors import InputError
from p4delegate.files import validate
from p4delegate.settings import Lenient
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.sketch import Edge, Json, Sketch, behind_gateway, mac_of


def _by_name(nodes: object) -> object:
    return {str(name): {} for name in nodes} if isinstance(nodes, list) else nodes


_Nodes = Annotated[dict[str, Json], BeforeValidator(_by_name)]


class Network(Lenient):
    hosts: _Nodes = {}
    switches: _Nodes
    links: list[Annotated[list[Any], Field(min_length=2, max_length=4)]] = []


AnyNetwork = TypeVar("AnyNetwork", bound=Network)


class _OneSwitch(Lenient):
    num_hosts: int = Field(default=2, ge=0, le=255)
    switch_config: str | None = None


class _Targets(Lenient):
    multiswitch: Network | None = None
    mininet: _OneSwitch | None = None


class _App(Lenient):
    program: str | None = None
    language: str | None = None
    """The source itself shows that."""
    targets: _Targets


def from_tutorials_2018(data: Any, source: object) -> Topology:
    """Ports go to the hosts first, and otherwise by the names of a link's ends."""
    file, unused = with_hosts_of_links(validate(Network, data, source))
    edges = _edges(file, f"{source}: links")
    edges.sort(key=lambda e: (file.hosts.keys().isdisjoint(e.ends), "".join(sorted(e.ends))))
    sketch = Sketch(file.hosts, file.switches, edges, [*unused, *(file.model_extra or ())])
    return sketch.complete(source, _in_its_switchs_subnet)


def from_p4app_2017(data: Any, source: object) -> Topology:
    app = validate(_App, data, source)
    if network := app.targets.multiswitch:
        sketch = _many_switches(network, f"{source}: targets.multiswitch.links")
    elif app.targets.mininet:
        sketch = _one_switch(app.targets.mininet)
    else:
        raise InputError(f"{source}: targets: this p4app file needs multiswitch or mininet")
    sketch.unused += app.model_extra or ()
    for spec in sketch.switches.values():
        spec["program"] = app.program
    return sketch.complete(source, _in_its_switchs_subnet)


def with_hosts_of_links(network: AnyNetwork) -> tuple[AnyNetwork, list[str]]:
    """Older runners make a host of each link's end that is named like one, and of nothing else."""
    ends = dict.fromkeys(str(end) for link in network.links for end in link[:2])
    hosts = {name: spec for name, spec in network.hosts.items() if name in ends}
    named = (end for end in ends if end.startswith("h") and end not in network.switches)
    hosts |= {name: {} for name in named if name not in hosts}
    unused = [
        f"hosts.{name}, to which no link leads," for name in network.hosts if name not in ends
    ]
    return network.model_copy(update={"hosts": hosts}), unused


def check_ends(network: Network, edges: list[Edge], place: str) -> None:
    for index, edge in enumerate(edges):
        for name in edge.ends:
            if name not in network.hosts and name not in network.switches:
                raise InputError(f"{place}[{index}]: {name!r} is neither a host nor a switch")


def _many_switches(network: Network, place: str) -> Sketch:
    """Ports go to the hosts by name, and then to the other links in the file's order."""
    edges = _edges(network, place)
    edges.sort(key=lambda e: min((n for n in e.ends if n in network.hosts), default="\U0010ffff"))
    switches = {name: dict(network.switches[name]) for name in network.switches}
    for spec in switches.values():
        for key in (key for key in ("entries", "commands") if isinstance(spec.get(key), str)):
            spec["cli_input"] = spec.pop(key)
    unused = [f"targets.multiswitch.{key}" for key in network.model_extra or ()]
    return Sketch(network.hosts, switches, edges, unused)


def _one_switch(target: _OneSwitch) -> Sketch:
    hosts = {
        f"h{n + 1}": behind_gateway(f"10.0.{n}.10/24", f"10.0.{n}.1", f"00:aa:bb:00:00:{n:02x}")
        | {"mac": f"00:04:00:00:00:{n:02x}"}
        for n in range(target.num_hosts)
    }
    switches = {"s1": {"cli_input": target.switch_config}}
    unused = [f"targets.mininet.{key}" for key in target.model_extra or ()]
    return Sketch(hosts, switches, [Edge((name, "s1")) for name in hosts], unused)


def _edges(network: Network, place: str) -> list[Edge]:
    edges = [Edge((str(a), str(b)), (None, None), *more) for a, b, *more in network.links]
    check_ends(network, edges, place)
    return edges


def _in_its_switchs_subnet(switch: int, host: int) -> Json:
    gateway = f"10.0.{switch}.254"
    settings = behind_gateway(f"10.0.{switch}.{host}/24", gateway, mac_of(gateway, "00:01"))
    return settings | {"mac": f"00:00:00:00:{switch:02x}:{host:02x}"}
