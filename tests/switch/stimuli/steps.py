"""The steps that a session is made of."""

from finsy.proto import p4r

ETHERNET = bytes.fromhex("02000000000202000000000188b6")


def write(kind, *entries):
    return {"write": [p4r.Update(type=kind, entity={"table_entry": e}) for e in entries]}


def write_entity(kind, **entity):
    return {"write": [p4r.Update(type=kind, entity=entity)]}


def batch(*writes):
    return {"write": [update for step in writes for update in step["write"]]}


def read(**entity):
    return {"read": p4r.Entity(**entity)}


def send(*packets, host="h1"):
    return {"from": host, "frames": [bytes(packet).hex() for packet in packets]}


def request(*numbers, rest=""):
    """A frame for the v1model programs: a case, its operands, and further bytes in hex."""
    return ETHERNET + bytes(numbers) + bytes.fromhex(rest)


def changed(entry, change):
    copy = p4r.TableEntry()
    copy.CopyFrom(entry)
    change(copy)
    return copy


def with_extras(entry, **extras):
    return changed(entry, lambda copy: copy.MergeFrom(p4r.TableEntry(**extras)))


def id_of(declarations, alias):
    return next(each.preamble.id for each in declarations if each.preamble.alias == alias)


def clone_session(kind, number, *ports, **options):
    replicas = [{"egress_port": port, "instance": port + 4} for port in ports]
    session = {"session_id": number, "replicas": replicas, **options}
    return write_entity(kind, packet_replication_engine_entry={"clone_session_entry": session})


def digest_config(kind, client, **config):
    entry = {"digest_id": client.p4info.digests[0].preamble.id, "config": config}
    return write_entity(kind, digest_entry=entry)
