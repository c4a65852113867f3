"""What BMv2's own runtime API means in P4Runtime. Command files and the Thrift door share this.

Bad arguments raise `ValueError`.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.model.rule import MAX_PRIORITY
from p4delegate.rules.commands.arguments import Handles, NoEquivalentError


def flipped(priority: int) -> int:
    """On BMv2 the lowest number wins, and in P4Runtime the highest. This converts either way."""
    return MAX_PRIORITY - priority


def id_of(handle: int) -> int:
    """Of a member or a group: P4Runtime has no id 0."""
    return handle + 1


def handle_of(number: int) -> int:
    return number - 1


def per_second(per_microsecond: float) -> int:
    """P4Runtime has whole units only. A rate that is not 0 stays so."""
    try:
        return max(round(per_microsecond * 1e6), int(per_microsecond > 0))
    except (OverflowError, ValueError):
        raise ValueError(f"{per_microsecond} is not a rate") from None


def meter_config(rates: Sequence[tuple[float, int]]) -> p4r.MeterConfig:
    """From rates for a microsecond, each with its burst."""
    if len(rates) != 2 or min(min(rate) for rate in rates) < 0:
        raise ValueError("it takes the committed RATE:BURST, the peak one")
    (cir, cburst), (pir, pburst) = ((per_second(rate), burst) for rate, burst in rates)
    return p4r.MeterConfig(cir=cir, cburst=cburst, pir=pir, pburst=pburst)


def cells(index: int | None, size: int) -> list[p4r.Index]:
    """None means all. They go one by one, since BMv2 cannot write a whole array."""
    if index is not None and not 0 <= index < size:
        raise ValueError(f"the index must be below {size}")
    return [p4r.Index(index=n) for n in (range(size) if index is None else [index])]


class Node(NamedTuple):
    instance: int
    ports: list[int]


class Mirror(NamedTuple):
    target: int
    is_group: bool


class Replication:
    """BMv2's groups are lists of nodes, and its mirrors may name a group. P4Runtime's are flat."""

    def __init__(self) -> None:
        self.nodes = Handles[Node]("a node")
        self.groups: dict[int, list[int]] = {}
        """Each with the handles of its nodes."""
        self.mirrors: dict[int, Mirror] = {}

    def group_entries(self) -> list[p4r.MulticastGroupEntry]:
        return [
            p4r.MulticastGroupEntry(multicast_group_id=group, replicas=self._replicas(group))
            for group in self.groups
        ]

    def session_entries(self) -> list[p4r.CloneSessionEntry]:
        return [
            p4r.CloneSessionEntry(
                session_id=session,
                replicas=self._replicas(target) if is_group else [p4r.Replica(egress_port=target)],
            )
            for session, (target, is_group) in self.mirrors.items()
        ]

    def destroy_group(self, group: int) -> None:
        self._nodes_of(group)
        del self.groups[group]

    def create_node(self, instance: int, ports: Iterable[int]) -> int:
        return self.nodes.add(Node(instance, sorted(set(ports))))

    def update_node(self, node: int, ports: Iterable[int]) -> None:
        self.nodes[self.nodes.find(node)].ports[:] = sorted(set(ports))

    def destroy_node(self, node: int) -> None:
        self.nodes.remove(handle := self.nodes.find(node))
        for nodes in self.groups.values():
            nodes[:] = [each for each in nodes if each != handle]

    def associate(self, group: int, node: int) -> None:
        handle = self.nodes.find(node)
        if any(handle in nodes for nodes in self.groups.values()):
            raise ValueError(f"node {node} is in a group already")
        self._nodes_of(group).append(handle)

    def dissociate(self, group: int, node: int) -> None:
        if (handle := self.nodes.find(node)) not in self._nodes_of(group):
            raise ValueError(f"node {node} is not in group {group}")
        self._nodes_of(group).remove(handle)

    def mirror(self, session: int, mirror: Mirror) -> None:
        if not session:
            raise NoEquivalentError("a clone session's id cannot be 0")
        self.mirrors[session] = mirror

    def _nodes_of(self, group: int) -> list[int]:
        if group not in self.groups:
            raise ValueError(f"no earlier line has made the group {group}")
        return self.groups[group]

    def _replicas(self, group: int) -> list[p4r.Replica]:
        nodes = (self.nodes[handle] for handle in self.groups.get(group, ()))
        pairs = dict.fromkeys((port, node.instance) for node in nodes for port in node.ports)
        return [p4r.Replica(egress_port=port, instance=instance) for port, instance in pairs]
