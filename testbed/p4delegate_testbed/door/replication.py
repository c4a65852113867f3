"""The calls about multicast and mirroring."""

import contextlib
import copy
import itertools
import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.messages import DELETE, INSERT, MODIFY
from p4delegate.rules.commands.arguments import NoEquivalentError
from p4delegate.rules.commands.translation import Mirror, Node, Replication
from p4delegate_testbed.door.device import Device
from p4delegate_testbed.thrift.wire import API, NotServedError, RefusedError

_NO_SUCH_SESSION, _INVALID_GROUP, _INVALID_NODE, _OTHER_ERROR = 1, 2, 4, 5
_Entities = dict[tuple[str, int], p4r.Entity]


class ReplicationCalls:
    """Each changes a model of BMv2's nodes, and writes what that changes in P4Runtime's terms."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._model = Replication()
        self._unused_from = 0
        """No node has ever had this handle, or a higher one."""

    def move_to(self, device: Device) -> None:
        """Goes on with a new program. A group that is still there keeps its nodes."""
        self._device = device

    def doubt(self) -> None:
        """Takes over the groups and sessions that others have written, changed or deleted."""
        model, ours, theirs = self._model, _entities(self._model), self._on_the_switch()
        for kind, number in (key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)):
            if kind == "group":
                for node in list(model.groups.pop(number, ())):
                    model.destroy_node(node)
            else:
                model.mirrors.pop(number, None)
            if entity := theirs.get((kind, number)):
                self._adopt(entity.packet_replication_engine_entry)

    def bm_mc_mgrp_create(self, group: int) -> int:
        if group in self._model.groups or not 0 < group < 1 << 16:
            raise RefusedError(_OTHER_ERROR if group in self._model.groups else _INVALID_GROUP)
        with self._changing() as model:
            model.groups[group] = []
        return group

    def bm_mc_mgrp_destroy(self, group: int) -> None:
        with self._changing(group) as model:
            model.destroy_group(group)

    def bm_mc_node_create(self, instance: int, ports: str, aggregates: str) -> int:
        node = self._model.create_node(instance, _ports(ports, aggregates))
        self._unused_from = max(self._unused_from, node + 1)
        return node

    def bm_mc_node_update(self, node: int, ports: str, aggregates: str) -> None:
        with self._changing(node=node) as model:
            model.update_node(node, _ports(ports, aggregates))

    def bm_mc_node_destroy(self, node: int) -> None:
        with self._changing(node=node) as model:
            model.destroy_node(node)

    def bm_mc_node_associate(self, group: int, node: int) -> None:
        with self._changing(group, node) as model:
            model.associate(group, node)

    def bm_mc_node_dissociate(self, group: int, node: int) -> None:
        with self._changing(group, node) as model:
            model.dissociate(group, node)

    def bm_mc_get_entries(self) -> str:
        self.doubt()
        groups, nodes = self._model.groups.items(), self._model.nodes.items()
        return json.dumps(
            {
                "mgrps": [{"id": group, "l1_handles": its} for group, its in groups],
                "l1_handles": [
                    {"handle": n, "rid": it.instance, "l2_handle": n} for n, it in nodes
                ],
                "l2_handles": [{"handle": n, "ports": it.ports, "lags": []} for n, it in nodes],
                "lags": [],
            }
        )

    def mirroring_session_add(self, session: int, mirror: Any) -> None:
        is_group = mirror.port is None
        with self._changing() as model:
            model.mirror(
                session, Mirror((mirror.group or 0) if is_group else mirror.port, is_group)
            )

    def mirroring_session_delete(self, session: int) -> None:
        with self._changing() as model:
            if not model.mirrors.pop(session, None):
                raise RefusedError(_NO_SUCH_SESSION)

    def mirroring_session_get(self, session: int) -> Any:
        if (mirror := self._model.mirrors.get(session)) is None:
            raise RefusedError(_NO_SUCH_SESSION)
        return (
            API.Mirror(group=mirror.target) if mirror.is_group else API.Mirror(port=mirror.target)
        )

    def mirroring_mapping_add(self, session: int, port: int) -> int:
        self.mirroring_session_add(session, API.Mirror(port=port))
        return 0

    def mirroring_mapping_delete(self, session: int) -> int:
        self.mirroring_session_delete(session)
        return 0

    def after_a_reset(self) -> None:
        """BMv2 keeps its mirrors through one."""
        mirrors = self._model.mirrors
        self._model = Replication()
        self._unused_from = 0
        with self._changing() as model:
            model.mirrors = mirrors

    @contextlib.contextmanager
    def _changing(self, group: int | None = None, node: int | None = None) -> Iterator[Replication]:
        if group is not None and group not in self._model.groups:
            raise RefusedError(_INVALID_GROUP)
        if node is not None and node not in self._model.nodes:
            raise RefusedError(_INVALID_NODE)
        try:
            yield (changed := copy.deepcopy(self._model))
        except NoEquivalentError as error:
            raise NotServedError(str(error)) from None
        except ValueError:
            raise RefusedError(_INVALID_NODE) from None
        if _with_distinct_replicas(changed) is not changed and self._device.reads_instance:
            raise NotServedError(
                "P4Runtime cannot have one port twice in a group with the same rid, and the program"
                " reads egress_rid; give the nodes different rids"
            )
        old, new = _entities(self._model), _entities(changed)
        present = self._on_the_switch()
        for key in (key for key in {**old, **new} if old.get(key) != new.get(key)):
            if key in new:
                self._device.write(MODIFY if key in present else INSERT, [new[key]])
            elif key in present:
                self._device.write(DELETE, [old[key]])
        self._model = changed

    def _on_the_switch(self) -> _Entities:
        queries = messages.all_multicast_groups(), messages.all_clone_sessions()
        return _by_key([each for query in queries for each in self._device.client.read(query)])

    def _adopt(self, entry: p4r.PacketReplicationEngineEntry) -> None:
        model, group, session = self._model, entry.multicast_group_entry, entry.clone_session_entry
        if len(session.replicas) == 1:
            model.mirrors[session.session_id] = Mirror(
                session.replicas[0].egress_port, is_group=False
            )
        if group.multicast_group_id:
            ports = defaultdict(list)
            for replica in group.replicas:
                ports[replica.instance].append(replica.egress_port)
            model.groups[group.multicast_group_id] = [
                self._adopt_node(instance, its_ports) for instance, its_ports in ports.items()
            ]

    def _adopt_node(self, instance: int, ports: list[int]) -> int:
        """Returns a new node for another client's replicas, under a handle that nobody holds."""
        node = self._unused_from
        self._unused_from += 1
        self._model.nodes[node] = Node(instance, sorted(set(ports)))
        return node


def _with_distinct_replicas(model: Replication) -> Replication:
    """Returns the model, or a copy in which a node that repeats a replica has another instance.

    BMv2 sends a packet for each of two equal nodes, but a P4Runtime group is a set of replicas.
    """
    renumbered = {}
    for handles in model.groups.values():
        taken = {model.nodes[handle].instance for handle in handles}
        free = (instance for instance in itertools.count() if instance not in taken)
        seen: set[tuple[int, int]] = set()
        for handle in handles:
            node = model.nodes[handle]
            replicas = {(port, node.instance) for port in node.ports}
            if seen.isdisjoint(replicas):
                seen |= replicas
            else:
                renumbered[handle] = Node(next(free), node.ports)
    if not renumbered:
        return model
    distinct = copy.deepcopy(model)
    for handle, node in renumbered.items():
        distinct.nodes[handle] = node
    return distinct


def _entities(model: Replication) -> _Entities:
    model = _with_distinct_replicas(model)
    groups = map(messages.multicast_group, model.group_entries())
    return _by_key([*groups, *map(messages.clone_session, model.session_entries())])


def _by_key(entities: list[p4r.Entity]) -> _Entities:
    def key(entity: p4r.Entity) -> tuple[str, int]:
        entry = entity.packet_replication_engine_entry
        group = entry.multicast_group_entry.multicast_group_id
        return ("group", group) if group else ("session", entry.clone_session_entry.session_id)

    return {key(each): messages.canonical(each) for each in entities}


def _ports(bits: str, aggregates: str) -> list[int]:
    if "1" in (aggregates or ""):
        raise NotServedError("P4Runtime has no link aggregates")
    return [port for port, bit in enumerate(reversed(bits)) if bit == "1"]
