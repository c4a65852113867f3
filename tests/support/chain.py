"""Rules and packets for tests/chain, a program of five chained tables."""

import json
import struct

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.schema import table_schemas
from tests.support.entries import entry_of
from tests.switch.programs import load

SIZE = 32
DELEGATED = "classify", "route", "guard", "service", "next"
NAMED = {"delegate": [*DELEGATED, "police"]}
"""The setting that enlarges every ingress table, though packets use a register on both sides.

That is safe here, since the register holds sums, which are the same in any order.
"""
TAGGED, DATA, TALLY = 0x88B6, 0x9000, 255
_IDS, _HOPS, _MEMBERS, _GROUPS = 100, 96, 12, 4

CONFIG = load("chain")
TABLES = {table.alias: table for table in table_schemas(CONFIG.p4info).values()}
PROFILE = TABLES["next"].profile_id


def resized(config, size, names):
    program = json.loads(config.p4_device_config)
    for table in (each for control in program["pipelines"] for each in control["tables"]):
        table["max_size"] = size if table["name"] in names else table["max_size"]
    for meter in (each for each in program["meter_arrays"] if each.get("binding") in names):
        meter["size"] = size
    result = p4r.ForwardingPipelineConfig(
        p4info=config.p4info, p4_device_config=json.dumps(program).encode()
    )
    for table in (each for each in result.p4info.tables if each.preamble.name in names):
        table.size = size
    return result


def enlarged(config):
    """As the bare switch gets it."""
    return resized(config, 100_000, {table.preamble.name for table in config.p4info.tables})


def setting(rng, count=SIZE * 5 // 2):
    """Batches of updates: what the rules refer to, then `count` rules for each table."""
    send, replicas = TABLES["next"].action("send"), [{"egress_port": n} for n in (2, 3)]
    members = [{"action_profile_id": PROFILE, "member_id": n + 1} for n in range(_MEMBERS)]
    members = [p4r.ActionProfileMember(**each) for each in members]
    for member in members:
        send.fill(member.action, (rng.randrange(4), rng.randrange(256)))
    groups = [
        {
            "action_profile_id": PROFILE,
            "group_id": n + 1,
            "members": [{"member_id": 3 * n + m + 1, "weight": 1} for m in range(3)],
        }
        for n in range(_GROUPS)
    ]
    digest = {"digest_id": CONFIG.p4info.digests[0].preamble.id, "config": {"max_list_size": 1}}
    batches = [
        [p4r.Entity(action_profile_member=each) for each in members],
        [
            *(p4r.Entity(action_profile_group=each) for each in groups),
            p4r.Entity(digest_entry=digest),
            messages.multicast_group({"multicast_group_id": 1, "replicas": replicas}),
            messages.clone_session({"session_id": 1, "replicas": [{"egress_port": 4}]}),
        ],
        *([p4r.Entity(table_entry=e) for e in _rules(name, rng, count)] for name in DELEGATED),
    ]
    return [[messages.update(messages.INSERT, entity) for entity in batch] for batch in batches]


def packet(rng, serial, kind=None):
    tag = struct.pack("!HH", TAGGED, rng.randrange(4)) if rng.random() < 0.5 else b""
    number = rng.randrange(_IDS) if kind is None else serial
    address = rng.getrandbits(6) << 26 | serial  # so that no two digests are alike
    data = struct.pack("!HHIHB", DATA, number, address, rng.randrange(1000), kind or serial % 64)
    addresses = bytes.fromhex("020000000001 020000000002")
    return addresses + tag + data + bytes(40 + rng.randrange(50)) + serial.to_bytes(8, "big")


def tallies(rng):
    """Packets that read the registers, which BMv2 does not serve through P4Runtime."""
    return [packet(rng, index, TALLY) for index in range(8)]


def _rules(name, rng, count):
    rules = {}
    while len(rules) < count:
        match, action, priority = _rule(name, rng, len(rules))
        rules[repr(match)] = entry_of(TABLES[name], match, action, priority)
    return list(rules.values())


def _rule(name, rng, number):
    two, hop, byte = rng.randrange(4), rng.randrange(_HOPS), rng.randrange(256)
    priority = rng.randint(1, 20)
    if name == "classify":
        action = rng.choice([("rename", two, byte)] * 2 + [("untag", two), ("copy", two)])
        return {"hdr.data.id": number}, action, 0
    if name == "route":
        length = rng.randint(1, 6)
        prefix = f"{rng.getrandbits(length) << 32 - length}/{length}"
        action = rng.choice(["set_hop"] * 3 + ["learn"]), hop
        return {"meta.zone": two, "hdr.data.address": prefix}, action, 0
    if name == "guard":
        masks = {"meta.hop": rng.getrandbits(6) | 1, "hdr.data.kind": rng.getrandbits(6) | 3}
        masks |= {"hdr.tag.value": 3} if rng.random() < 0.3 else {}
        match = {field: (rng.getrandbits(6) & mask, mask) for field, mask in masks.items()}
        return (
            match,
            rng.choice([("tag", two, byte)] * 3 + [("leave", two), ("NoAction",)]),
            priority,
        )
    if name == "service":
        low = rng.randrange(1000)
        match = {"hdr.data.port": f"{low}..{low + rng.randrange(40)}"}
        match |= {"meta.mark": two} if rng.random() < 0.5 else {}
        return match, rng.choice([("serve", byte % 32)] * 5 + [("flood",)]), priority
    choices = [
        {"action_profile_member_id": rng.randint(1, _MEMBERS)},
        {"action_profile_group_id": rng.randint(1, _GROUPS)},
    ]
    return {"meta.hop": number}, rng.choice(choices), 0
