"""What a `p4app.json` may hold."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Literal

from p4delegate.settings import Lenient
from p4delegate_testbed.topology.mininet import Network
from p4delegate_testbed.topology.sketch import Edge, Json

DEFAULT_IP_BASE = "10.0.0.0/8"  # p4-utils gives a host with no address the first free one of these


class AppNetwork(Network):
    assignment_strategy: Literal["l2", "l3", "mixed", "manual"] | None = None
    default: Json = {}
    routers: Json | list[str] = {}


class App(Lenient):
    topology: AppNetwork
    p4_src: str | None = None
    switch_node: Json = {}
    compiler_module: Json = {}
    # Before 2021:
    program: str | None = None
    options: str = ""
    cpu_port: bool = False
    topo_module: Json | None = None

    @property
    def is_old(self) -> bool:
        """Releases before 2021 give out ports, ids and addresses in other ways."""
        return not self.p4_src and bool(self.program or self.topo_module)

    @property
    def strategy(self) -> str:
        return self.topology.assignment_strategy or ("mixed" if self.is_old else "manual")


@dataclass(slots=True)
class AppLink:
    edge: Edge
    options: Json = field(default_factory=dict)


def free_numbers(taken: Iterable[object]) -> Iterator[int]:
    written = {str(each).strip().removesuffix(".0") for each in taken}
    return (number for number in count(1) if str(number) not in written)
