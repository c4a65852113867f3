"""Short ways to build the P4Runtime messages that are needed often."""

from finsy.proto import p4r

INSERT, MODIFY, DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE


def all_entries(table_id: int, *, with_counters: bool = False) -> p4r.Entity:
    """A read request. Table 0 stands for every table."""
    counters = p4r.CounterData() if with_counters else None
    return p4r.Entity(table_entry=p4r.TableEntry(table_id=table_id, counter_data=counters))


def default_entry(table_id: int) -> p4r.Entity:
    return p4r.Entity(table_entry=p4r.TableEntry(table_id=table_id, is_default_action=True))


def multicast_group(group: p4r.MulticastGroupEntry) -> p4r.Entity:
    entry = p4r.PacketReplicationEngineEntry(multicast_group_entry=group)
    return p4r.Entity(packet_replication_engine_entry=entry)


def all_multicast_groups() -> p4r.Entity:
    return multicast_group(p4r.MulticastGroupEntry())


def all_clone_sessions() -> p4r.Entity:
    entry = p4r.PacketReplicationEngineEntry(clone_session_entry=p4r.CloneSessionEntry())
    return p4r.Entity(packet_replication_engine_entry=entry)
