"""Reads files that leave the ports to Mininet: the tutorials' of 2018, and p4-utils' p4app.json."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from p4delegate.errors import InputError
from p4delegate.files import validate
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.sketch import (
    Addressing,
    Edge,
    Json,
    Sketch,
    behind_gateway,
    in_one_subnet,
)
from p4delegate_testbed.topology.tutorials import Lenient

_STRATEGIES: dict[str, Addressing] = {
    "l2": in_one_subnet,
    "manual": in_one_subnet,
    "mixed": lambda s, h: behind_gateway(f"10.0.{s}.{h}/24", f"10.0.{s}.254"),
    "l3": lambda s, h: behind_gateway(f"10.{s}.{h}.2/24", f"10.{s}.{h}.1"),
}
_LINK_OPTIONS = "port1", "port2", "delay", "bw", "loss"


def _by_name(nodes: object) -> object:
    return {str(name): {} for name in nodes} if isinstance(nodes, list) else nodes


_Nodes = Annotated[dict[str, Json], BeforeValidator(_by_name)]


class _Network(Lenient):
    hosts: _Nodes = {}
    switches: _Nodes
    links: list[Annotated[list[Any], Field(min_length=2, max_length=4)]] = []


class _AppNetwork(_Network):
    assignment_strategy: Literal["l2", "l3", "mixed", "manual"] = "l2"
    default: Json = {}


class _App(Lenient):
    topology: _AppNetwork


def from_tutorials_2018(data: Any, source: object) -> Topology:
    """Ports go to the hosts first, and otherwise by the names of a link's ends."""

    def addressing(switch: int, host: int) -> Json:
        mac = f"00:00:00:00:{switch:02x}:{host:02x}"
        return _STRATEGIES["mixed"](switch, host) | {"mac": mac}

    file = validate(_Network, data, source)
    edges = [Edge((str(a), str(b)), (None, None), *more) for a, b, *more in file.links]
    _check_ends(file, edges, f"{source}: links")
    edges.sort(key=lambda e: (file.hosts.keys().isdisjoint(e.ends), "".join(sorted(e.ends))))
    sketch = Sketch(file.hosts, file.switches, edges, list(file.model_extra or ()))
    return sketch.complete(source, addressing)


def from_p4app(data: Any, source: object) -> Topology:
    app = validate(_App, data, source)
    network, edges = app.topology, []
    unused = [*(app.model_extra or ()), *(f"topology.{key}" for key in network.model_extra or ())]
    unused += [f"topology.default.{key}" for key in network.default if key not in _LINK_OPTIONS]
    for index, (a, b, *more) in enumerate(network.links):
        place = f"topology.links[{index}]"
        if len(more) > 1 or not isinstance(given := more[0] if more else {}, dict):
            raise InputError(f'{source}: {place}: options go into one object, as in {{"bw": 10}}')
        unused += [f"{place}.{key}" for key in given if key not in _LINK_OPTIONS]
        port1, port2, *quality = map((network.default | given).get, _LINK_OPTIONS)
        edges.append(Edge((str(a), str(b)), (port1, port2), *quality))
    _check_ends(network, edges, f"{source}: topology.links")
    sketch = Sketch(network.hosts, network.switches, edges, unused)
    return sketch.complete(source, _STRATEGIES[network.assignment_strategy])


def _check_ends(network: _Network, edges: list[Edge], place: str) -> None:
    for index, edge in enumerate(edges):
        for name in edge.ends:
            if name not in network.hosts and name not in network.switches:
                raise InputError(f"{place}[{index}]: {name!r} is neither a host nor a switch")
