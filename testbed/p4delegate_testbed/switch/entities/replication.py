"""Multicast groups and clone sessions."""

from collections.abc import Iterable

from finsy.proto import p4r

from p4delegate.p4runtime.messages import DELETE
from p4delegate.p4runtime.status import Code, P4Error, invalid, unimplemented
from p4delegate_testbed.switch.entities.common import check_presence, not_found, refused
from p4delegate_testbed.switch.pipeline import Pipeline, Replica

_IDS = range(1, 1 << 15)
_Entry = p4r.PacketReplicationEngineEntry
_Group, _Session = p4r.MulticastGroupEntry, p4r.CloneSessionEntry


class _ReplicaLists:
    """By id, both as they were written and as the pipeline uses them."""

    def __init__(self, what: str, in_pipeline: dict[int, list[Replica]]) -> None:
        self._what = what
        self._in_pipeline = in_pipeline
        self._written: dict[int, list[p4r.Replica]] = {}

    def check(self, kind: int, list_id: int) -> None:
        if list_id not in _IDS:
            raise invalid(f"a {self._what} needs an id from {_IDS[0]} to {_IDS[-1]}")
        check_presence(kind, list_id in self._written, self._what)

    def write(self, kind: int, list_id: int, replicas: Iterable[p4r.Replica]) -> None:
        if kind == DELETE:
            del self._written[list_id], self._in_pipeline[list_id]
            return
        ordered = sorted(replicas, key=lambda each: (each.instance, _port(each)))
        parsed = [Replica(_port(each), each.instance) for each in ordered]
        if len(set(parsed)) < len(parsed):
            raise invalid("a replica appears twice")
        self._in_pipeline[list_id] = parsed
        self._written[list_id] = [p4r.Replica.FromString(r.SerializeToString()) for r in ordered]

    def read(self, list_id: int) -> Iterable[tuple[int, list[p4r.Replica]]]:
        if list_id and list_id not in self._written:
            raise not_found(self._what)
        return [(list_id, self._written[list_id])] if list_id else self._written.items()


class ReplicationApi:
    def __init__(self, pipeline: Pipeline) -> None:
        self._groups = _ReplicaLists("multicast group", pipeline.groups)
        self._sessions = _ReplicaLists("clone session", pipeline.clone_sessions)

    def write(self, kind: int, request: _Entry) -> None:
        if _is_about_groups(request):
            group = request.multicast_group_entry
            self._groups.check(kind, group.multicast_group_id)
            self._groups.write(kind, group.multicast_group_id, group.replicas)
            return
        session = request.clone_session_entry
        self._sessions.check(kind, session.session_id)
        if kind != DELETE and session.class_of_service:
            raise unimplemented("a class of service for clones")
        if kind != DELETE and session.packet_length_bytes:
            raise refused("a clone session cannot truncate")
        self._sessions.write(kind, session.session_id, session.replicas)

    def read(self, request: _Entry) -> list[p4r.Entity]:
        if _is_about_groups(request):
            groups = self._groups.read(request.multicast_group_entry.multicast_group_id)
            entries = [
                _Entry(multicast_group_entry=_Group(multicast_group_id=i, replicas=replicas))
                for i, replicas in groups
            ]
        else:
            entries = [
                _Entry(clone_session_entry=_Session(session_id=i, replicas=replicas))
                for i, replicas in self._sessions.read(request.clone_session_entry.session_id)
            ]
        return [p4r.Entity(packet_replication_engine_entry=entry) for entry in entries]


def _is_about_groups(request: _Entry) -> bool:
    if request.WhichOneof("type") is None:
        raise invalid("neither a multicast group nor a clone session is given")
    if request.multicast_group_entry.multicast_group_id > _IDS[-1]:
        raise P4Error(Code.OUT_OF_RANGE, f"multicast groups end at {_IDS[-1]}")
    return request.HasField("multicast_group_entry")


def _port(replica: p4r.Replica) -> int:
    if replica.WhichOneof("port_kind") is None:
        raise invalid("a replica has no port")
    return replica.egress_port or int.from_bytes(replica.port, "big")
