"""One ternary table, as an application uses it."""

from finsy.proto import p4r
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.l2 import ARP, Dot1Q, Ether

from p4delegate.p4runtime import messages
from tests.switch.programs import load, named
from tests.switch.stimuli.steps import changed, read, send, write, write_entity

CAPACITY = 8
ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
IPV4 = IP(src="10.0.0.1", dst="10.0.0.2")
PLAIN = bytes(ETHER / IPV4 / UDP(sport=5, dport=7) / b"payload")


def config():
    def shrink(program):
        named(program["pipelines"][0]["tables"], "flows")["max_size"] = CAPACITY

    return load("plain_switch", shrink)


def stimuli(client):
    for part in bad_writes, entries, groups, forwarding:
        yield from part(client)


def bad_writes(client):
    good = client.entry({"l4_dst": 7}, "forward", 2)
    faults = {
        "priority 0": lambda e: setattr(e, "priority", 0),
        "an unknown table": lambda e: setattr(e, "table_id", 0x02000001),
        "an unknown field": lambda e: setattr(e.match[0], "field_id", 99),
        "a field twice": lambda e: e.match.append(good.match[0]),
        "the wrong kind of match": lambda e: setattr(e.match[0].exact, "value", b"\x07"),
        "value bits outside the mask": lambda e: setattr(e.match[0].ternary, "mask", b"\x01"),
        "an empty mask": lambda e: e.match[0].ternary.MergeFrom(
            p4r.FieldMatch.Ternary(value=b"\0", mask=b"\0")
        ),
        "too wide a value": lambda e: setattr(e.match[0].ternary, "mask", b"\x01\xff\xff"),
        "no action": lambda e: e.ClearField("action"),
        "an unknown action": lambda e: setattr(e.action.action, "action_id", 0x01000001),
        "an indirect action": lambda e: setattr(e.action, "action_profile_member_id", 1),
        "a missing parameter": lambda e: e.action.action.ClearField("params"),
        "an unknown parameter": lambda e: setattr(e.action.action.params[0], "param_id", 5),
        "too wide a parameter": lambda e: setattr(e.action.action.params[0], "value", b"\x02\0"),
        "a negative timeout": lambda e: setattr(e, "idle_timeout_ns", -1),
        "a time since the last hit": lambda e: e.time_since_last_hit.SetInParent(),
        "a meter": lambda e: e.meter_config.SetInParent(),
    }
    for about, fault in faults.items():
        yield about, write("INSERT", changed(good, fault))
    empty = changed(good, lambda e: e.match[0].ternary.ClearField("value"))
    yield "an empty value", write("INSERT", empty)
    yield "which is 0", write("DELETE", client.entry({"l4_dst": 0}, "drop"))
    yield "no update type", write("UNSPECIFIED", good)
    yield "no entity", write_entity("INSERT")
    yield "inserting a default", write("INSERT", client.entry(None, "drop"))
    yield "reading an unknown table", {"read": messages.all_entries(0x02000001)}


def entries(client):
    rules = [client.entry({"l4_dst": n}, "forward", 2, priority=n + 1) for n in range(CAPACITY + 1)]
    flows = client.tables["flows"].id
    extras = p4r.TableEntry(metadata=b"mine", idle_timeout_ns=10**12, controller_metadata=3)
    extras.counter_data.MergeFrom(p4r.CounterData(packet_count=2, byte_count=200))
    padded = changed(rules[1], lambda e: setattr(e.match[0].ternary, "value", b"\0\0\x01"))
    yield "extras", write("INSERT", changed(rules[0], lambda e: e.MergeFrom(extras)))
    yield "a mixed batch", write("INSERT", padded, rules[1], rules[2])
    yield "reading all", {"read": messages.all_entries(flows, with_counters=True)}
    yield "reading one", read(table_entry=rules[1])
    yield "reading a missing entry", read(table_entry=rules[5])
    yield (
        "missing entries",
        {"write": write("MODIFY", rules[5])["write"] + write("DELETE", rules[5])["write"]},
    )
    yield "a full table", write("INSERT", *rules[3:])
    yield "modifying in a full table", write("MODIFY", client.entry({"l4_dst": 0}, "punt"))
    yield (
        "what a modification keeps",
        read(table_entry=changed(rules[0], lambda e: e.counter_data.SetInParent())),
    )
    key = changed(rules[2], lambda e: e.ClearField("action"))
    counter = {"table_entry": key, "data": {"packet_count": 5, "byte_count": 6}}
    yield "setting a direct counter", write_entity("MODIFY", direct_counter_entry=counter)
    yield "inserting a direct counter", write_entity("INSERT", direct_counter_entry=counter)
    yield "a direct counter", read(direct_counter_entry={"table_entry": key})
    yield "deleting", write("DELETE", *rules[1:])
    yield "a missing direct counter", read(direct_counter_entry={"table_entry": key})
    yield "all direct counters", read(direct_counter_entry={"table_entry": {"table_id": flows}})
    yield "those of all tables", read(direct_counter_entry={"table_entry": {}})
    yield "all tables", {"read": messages.all_entries(0)}
    yield "deleting the last", write("DELETE", rules[0])
    yield "the default", {"read": messages.default_entry(client.tables["flows"].id)}


def groups(client):
    def group(kind, number, *ports):
        replicas = [{"egress_port": port, "instance": 1} for port in ports]
        entry = {"multicast_group_entry": {"multicast_group_id": number, "replicas": replicas}}
        return write_entity(kind, packet_replication_engine_entry=entry)

    yield "a group", group("INSERT", 1, 2)
    yield "the same group again", group("INSERT", 1, 3)
    yield "group 0", group("INSERT", 0, 3)
    yield "too high a group", group("INSERT", 1 << 15, 3)
    yield "a replica twice", group("INSERT", 2, 3, 3)
    yield "a missing group", group("DELETE", 2)
    yield "all groups", {"read": messages.all_multicast_groups()}
    yield "all clone sessions", {"read": messages.all_clone_sessions()}
    yield "changing a group", group("MODIFY", 1, 1, 3, 510)


def forwarding(client):
    rules = [
        client.entry({"l4_dst": 7}, "forward", 2, priority=5),
        client.entry({"l4_src": 5}, "forward", 3, priority=5),
        client.entry(
            {"ip_proto": 6}, "route", 3, "02:00:00:00:00:0a", "02:00:00:00:00:0b", priority=9
        ),
        client.entry({"ip_proto": 1}, "punt", priority=2**31 - 1),
        client.entry({"ether_type": 0x0806}, "multicast", 1),
        client.entry({"in_port": 4, "ipv4_dst": 0}, "forward", 1),
        client.entry({"l4_dst": 8}, "multicast", 0, priority=7),
    ]
    options = IP(src="10.0.0.1", dst="10.0.0.2", options=[IPOption_NOP()] * 8)
    yield "the initial default", send(PLAIN)
    yield "rules", write("INSERT", *rules)
    yield "a tie", send(PLAIN)
    yield "routing", send(ETHER / IPV4 / TCP(sport=1, dport=7))
    yield "routing with TTL 0", send(ETHER / IP(src="10.0.0.1", dst="10.0.0.2", ttl=0) / TCP())
    yield "routing with options", send(ETHER / options / TCP())
    yield "ports behind options", send(ETHER / options / UDP(sport=5, dport=6))
    yield "a punt", send(ETHER / IPV4 / ICMP(), host="h3")
    yield "multicast", send(ETHER / ARP(hwsrc=ETHER.src, psrc="10.0.0.1", pdst="10.0.0.9"))
    yield "multicast to group 0", send(ETHER / IPV4 / UDP(sport=5, dport=8))
    yield "a new default", write("MODIFY", client.entry(None, "forward", 4))
    yield (
        "a later fragment",
        send(ETHER / IP(src="10.0.0.1", dst="10.0.0.2", frag=3) / UDP(sport=5, dport=7)),
    )
    yield (
        "a VLAN tag",
        send(ETHER / Dot1Q(vlan=0, prio=0) / IPV4 / UDP(sport=5, dport=7), host="h4"),
    )
    for length in 14, 30, 36, 38:
        yield f"the first {length} bytes", send(PLAIN[:length], host="h4")
    yield "options cut short", send(bytes(ETHER / options / UDP(sport=5, dport=7))[:38])
    yield "a header length of 4", send(PLAIN[:14] + b"\x44" + PLAIN[15:])
    yield "a packet-out", {"packet_out": {"egress_port": 3}, "frames": [PLAIN.hex()]}
    yield "a packet-out to no port", {"packet_out": {"egress_port": 515}, "frames": [PLAIN.hex()]}
    yield "the counts", {"read": messages.all_entries(rules[0].table_id, with_counters=True)}
    yield "no rules", write("DELETE", *rules)
