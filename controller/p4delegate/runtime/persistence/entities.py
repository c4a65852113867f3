"""What applications write besides rules: kept in the journal, to refill a switch with."""

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.pipeline.program import Program
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.southbound.real_switch import RealSwitch

COOKIE_KEY = b"cookie"
_IDS = {
    "multicast_group_entry": ("multicast_group_id",),
    "clone_session_entry": ("session_id",),
    "action_profile_member": ("action_profile_id", "member_id"),
    "action_profile_group": ("action_profile_id", "group_id"),
    "digest_entry": ("digest_id",),
    "meter_entry": ("meter_id", "index"),
}


class Entities:
    def __init__(self, program: Program, journal: Journal) -> None:
        self._program = program
        self._journal = journal

    def record(self, switch: str, update: p4r.Update) -> None:
        """Within a transaction. Counters are not kept."""
        if key := self._key(update.entity):
            value = None if update.type == messages.DELETE else update.entity.SerializeToString()
            self._journal.put_entity(switch, key, value)

    def default(self, switch: str) -> p4r.Entity:
        """That of the delegated table. It has no action if it is the initial one."""
        initial = messages.default_entry(self._program.default_table.id)
        stored = self._journal.entities(switch).get(self._key(initial) or b"")
        return p4r.Entity.FromString(stored) if stored else initial

    async def read_all(self, real: RealSwitch, table_ids: list[int]) -> list[p4r.Entity]:
        """The entries of these tables, and the replication engine's."""
        queries = [*map(messages.all_entries, table_ids), messages.all_multicast_groups()]
        return await real.read([*queries, messages.all_clone_sessions()], real.config.capacity)

    async def restore(self, real: RealSwitch) -> None:
        """All but the delegated table's default action, which must wait for its rules."""
        for key, value in self._journal.entities(real.name).items():
            entity = p4r.Entity() if key == COOKIE_KEY else p4r.Entity.FromString(value)
            if entity.ByteSize() and entity.table_entry.table_id != self._program.default_table.id:
                # Whichever of the two applies.
                for kind in messages.INSERT, messages.MODIFY:
                    if await real.write([p4r.Update(type=kind, entity=entity)]) == [None]:
                        break

    def _key(self, entity: p4r.Entity) -> bytes | None:
        entry = entity.table_entry
        if entity.HasField("table_entry"):
            fields = sorted(_canonical(each) for each in entry.match)
            return repr((entry.table_id, entry.is_default_action, entry.priority, fields)).encode()
        is_replication = entity.HasField("packet_replication_engine_entry")
        holder = entity.packet_replication_engine_entry if is_replication else entity
        for descriptor, value in holder.ListFields():
            if descriptor.name in _IDS:
                ids = [str(getattr(value, name)).strip() for name in _IDS[descriptor.name]]
                return repr((descriptor.name, ids)).encode()
        return None


def _canonical(field: p4r.FieldMatch) -> tuple[int, list[tuple[str, int]]]:
    """Padded and unpadded values are the same key."""
    kind = getattr(field, field.WhichOneof("field_match_type") or "exact")
    numbers = [
        (descriptor.name, int.from_bytes(value, "big") if isinstance(value, bytes) else value)
        for descriptor, value in kind.ListFields()
    ]
    return field.field_id, [each for each in numbers if each[1]]
