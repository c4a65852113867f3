"""Tables of each kind, counters, meters, digests and replication."""

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from tests.switch.programs import load
from tests.switch.stimuli import profiles
from tests.switch.stimuli.steps import (
    batch,
    clone_session,
    digest_config,
    id_of,
    read,
    request,
    send,
    with_extras,
    write,
    write_entity,
)

RANGES, PREFIXES, CONSTANTS = 1, 2, 3
ARRAYS, DIGEST, INGRESS_CLONE, EGRESS_CLONE, RESUBMIT, RECIRCULATE, MULTICAST = range(6, 13)
LONG_NS = 10**12


def config():
    """Wrapped in a p4.tmp.P4DeviceConfig message, whose field 3 is laid out like a cookie's."""
    bare = load("v1model_entities")
    holder = p4r.ForwardingPipelineConfig(p4_device_config=bare.p4_device_config)
    bare.p4_device_config = b"\x1a" + holder.SerializeToString()[1:]
    return bare


def stimuli(client):
    parts = ranges, prefixes, constants, profiles.stimuli, counters, meters, digests, replication
    for part in *parts, idle_timeouts:
        yield from part(client)


def limits(committed, peak):
    """Buckets that never fill again, so that colours do not depend on time."""
    return {"cburst": committed, "pburst": peak}


def ranges(client):
    def rule(match, mark, priority):
        return client.entry(match, "metered_mark", mark, priority=priority, table="ranges")

    wide = rule({"a": "3..200"}, 1, 1)
    narrow = with_extras(rule({"a": "5..130", "b": 1}, 2, 2), meter_config=limits(1, 2))
    others = rule({"has_extra": 1, "extra": 9}, 3, 3), rule({"a": "250..255", "extra": 0}, 4, 4)
    yield "ranges", write("INSERT", wide, narrow, *others, wide)
    yield "a default-only action", write("INSERT", client.entry({}, "NoAction", table="ranges"))
    yield "their bounds", send(*(request(RANGES, a, 0, 0) for a in (2, 3, 200, 201)))
    yield "colours", send(*(request(RANGES, a, 1, 0) for a in (4, 5, 6, 130, 131)))
    yield "validity", send(*(request(RANGES, 250, b, 0, 9) for b in (0xEE, 0)))
    extras = {"counter_data": {}, "meter_config": {}}
    yield "reading ranges", read(table_entry={"table_id": wide.table_id, **extras})
    whole = {"table_entry": {"table_id": wide.table_id}}
    meter = {"table_entry": wide, "config": {"cir": 10, "pir": 20, **limits(3, 4)}}
    yield "setting a direct meter", write_entity("MODIFY", direct_meter_entry=meter)
    yield "inserting a direct meter", write_entity("INSERT", direct_meter_entry=meter)
    yield "modifying a metered entry", write("MODIFY", wide)
    yield "a direct meter", read(direct_meter_entry={"table_entry": wide})
    yield "resetting it", write_entity("MODIFY", direct_meter_entry={"table_entry": narrow})
    yield "all direct meters", read(direct_meter_entry=whole)
    counter = {"table_entry": wide, "data": {"packet_count": 50, "byte_count": 60}}
    yield "setting a counter of bytes", write_entity("MODIFY", direct_counter_entry=counter)
    yield "deleting a counter", write_entity("DELETE", direct_counter_entry={"table_entry": narrow})
    yield "all direct counters", read(direct_counter_entry=whole)
    default = {"table_entry": {"table_id": wide.table_id, "is_default_action": True}}
    yield "the default entry's counter", read(direct_counter_entry=default)
    other = {"table_entry": {"table_id": client.tables["prefixes"].id}}
    yield "a table without counters", read(direct_counter_entry=other)
    yield "a table without meters", read(direct_meter_entry=other)


def prefixes(client):
    def rule(match, mark):
        return client.entry(match, "mark", mark, table="prefixes")

    rules = [rule({"a": (0x80, mask), "b": 1}, mask) for mask in (0xF0, 0x80, 0xFF)]
    yield "prefixes", write("INSERT", *rules, rule({"b": 0x12}, 5))
    yield "a missing exact field", write("INSERT", rule({}, 1))
    yield "the longest", send(*(request(PREFIXES, a, 1, 0) for a in (0x80, 0x81, 0x90, 1)))
    yield "a key's mask", send(*(request(PREFIXES, 0x80, b, 0) for b in (0x71, 0x02, 0x12)))
    yield "a new default", write("MODIFY", rule(None, 7))
    reset = messages.default_entry(rules[0].table_id)
    yield "resetting the default", write("MODIFY", reset.table_entry)
    yield "the default", {"read": reset}
    age = with_extras(rules[0], time_since_last_hit={})
    yield "the age of an entry without a timeout", read(table_entry=age)


def constants(client):
    pairs = (3, 1), (5, 1), (5, 0), (20, 7), (21, 7), (21, 0)
    yield "constant entries", send(*(request(CONSTANTS, a, b, 0) for a, b in pairs))
    yield "reading them", {"read": messages.all_entries(client.tables["constants"].id)}
    present = client.entries("constants")[0]
    absent = client.entry({"b": 1}, "mark", 1, table="constants")
    changes = [write(kind, present, absent) for kind in ("INSERT", "MODIFY", "DELETE")]
    yield "changing them", batch(*changes)
    yield "a constant default", write("MODIFY", client.entry(None, "mark", 1, table="constants"))


def counters(client):
    def cell(index, **fields):
        return {"counter_id": id_of(client.p4info.counters, "packets"), "index": index, **fields}

    data = {"packet_count": 7, "byte_count": 8}
    yield "counting", send(*(request(ARRAYS, a, 0, 0) for a in (0, 1, 2, 2, 3)))
    for kind, index in ("MODIFY", 0), ("DELETE", 1), ("INSERT", 2), ("MODIFY", 3), ("MODIFY", -1):
        step = write_entity(kind, counter_entry=cell({"index": index}, data=data))
        yield f"{kind} counter {index}", step
    yield "writing all cells", write_entity("MODIFY", counter_entry=cell(None, data=data))
    yield "all counters", read(counter_entry={})
    yield "a counter out of range", read(counter_entry=cell({"index": 3}))
    register = {"register_id": id_of(client.p4info.registers, "cells"), "index": {"index": 0}}
    yield "reading a register", read(register_entry=register)
    yield "writing a register", write_entity("MODIFY", register_entry=register)
    yield "reading value sets", read(value_set_entry={})
    yield "writing a value set", write_entity("MODIFY", value_set_entry={})
    yield "reading externs", read(extern_entry={})
    yield "writing an extern", write_entity("MODIFY", extern_entry={})


def meters(client):
    def configure(index, config, kind="MODIFY"):
        meter_id = id_of(client.p4info.meters, "bytes")
        entry = {"meter_id": meter_id, "index": {"index": index}, "config": config}
        return write_entity(kind, meter_entry=entry)

    yield "a meter", configure(1, limits(20, 40))
    yield "metering", send(*(request(ARRAYS, 1, b, 0) for b in range(3)))
    faults = {"cir": 2, "pir": 1}, {"cir": -2}, {"pburst": 1 << 32}
    yield "bad meters", batch(*(configure(0, fault) for fault in faults))
    yield "a meter out of range", configure(3, limits(1, 1))
    yield "deleting a meter", configure(1, None, "DELETE")
    yield "all meters", read(meter_entry={})
    yield "resetting a meter", configure(1, None)
    yield "no longer metering", send(request(ARRAYS, 1, 0, 0))


def digests(client):
    def samples(*values):
        return send(*(request(DIGEST, a, 0, 0) for a in values))

    digest_id = client.p4info.digests[0].preamble.id
    yield "a digest that is not configured", samples(1)
    yield "reading its configuration", read(digest_entry={"digest_id": digest_id})
    yield "modifying its configuration", digest_config("MODIFY", client)
    first = digest_config("INSERT", client, max_list_size=1, ack_timeout_ns=LONG_NS)
    yield "configuring it twice", batch(first, first)
    yield "the configuration", read(digest_entry={"digest_id": digest_id})
    yield "all configurations", read(digest_entry={})
    yield "samples", samples(1, 2)
    yield "a repeat before the acknowledgement", samples(1)
    behind_it = {"packet_out": {}, "frames": [request(0, 0, 0, 0).hex()]}  # shows it has arrived
    yield "acknowledging", {"ack": {"digest_id": digest_id, "list_id": 1}, **behind_it}
    yield "repeats after it", samples(1, 2)
    yield "lists of two", digest_config("MODIFY", client, max_list_size=2)
    yield "half a list", samples(3)
    yield "a full list", samples(3, 4)
    yield "a timeout", digest_config("MODIFY", client, max_list_size=9, max_timeout_ns=10**6)
    yield "a list that times out", samples(5) | {"at_least": 2}
    yield "no more digests", digest_config("DELETE", client)
    yield "a sample that nobody wants", samples(6)


def replication(client):
    yield "a session", clone_session("INSERT", 5, 3, 4)
    yield "bad sessions", batch(*(clone_session("INSERT", n, 3) for n in (5, 0, 1 << 15)))
    yield "a missing session", clone_session("MODIFY", 6, 3)
    yield "a class of service", clone_session("INSERT", 6, 3, class_of_service=1)
    yield "a session that truncates", clone_session("INSERT", 6, 3, packet_length_bytes=20)
    for about, case in ("ingress", INGRESS_CLONE), ("egress", EGRESS_CLONE):
        yield f"an {about} clone", send(*(request(case, a, 0, 0) for a in (5, 6)))
    yield "changing a session", clone_session("MODIFY", 5, 1)
    yield "all sessions", {"read": messages.all_clone_sessions()}
    yield "deleting a session", clone_session("DELETE", 5)
    yield "a resubmission", send(request(RESUBMIT, 0, 0, 0))
    yield "recirculations", send(request(RECIRCULATE, 3, 0, 0))
    replicas = [{"port": b"\x03", "instance": 1}, {"port": b"\x04", "instance": 1}]
    group = {"multicast_group_entry": {"multicast_group_id": 1, "replicas": replicas}}
    yield "a group", write_entity("INSERT", packet_replication_engine_entry=group)
    yield "all groups", {"read": messages.all_multicast_groups()}
    yield "multicast, truncated or not", send(*(request(MULTICAST, a, 0, 0) for a in range(3)))


def idle_timeouts(client):
    rule = client.entry({"b": 9}, "mark", 1, table="prefixes")
    yield (
        "a timeout for an entry",
        write(
            "INSERT", with_extras(rule, idle_timeout_ns=10**6, metadata=b"m", controller_metadata=4)
        ),
    )
    yield "its notification", send() | {"at_least": 1}
