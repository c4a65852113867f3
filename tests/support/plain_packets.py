"""Runs the same rules and packets through a testbed and through a plain, unbounded switch."""

from pathlib import Path

from finsy.proto import p4i, p4r
from google.protobuf import text_format

from p4delegate.model.match import Match
from p4delegate.pipeline.built_in_frames import frame_for

COMPILED = Path(__file__).parent.parent / "plain_switch" / "compiled"


def plain_pipeline():
    p4info = text_format.Parse((COMPILED / "main.p4info.txt").read_text(), p4i.P4Info())
    return p4r.ForwardingPipelineConfig(
        p4info=p4info, p4_device_config=(COMPILED / "main.json").read_bytes()
    )


def telling_action(number):
    """No two rules do the same, so a packet shows which one it met."""
    return "route", number % 4 + 1, 0x020000000000 + number, "02:00:00:00:00:ff"


def keys_for(match, layout, rng, *, boundaries=True):
    """One inside the match; its two corners; and one just outside, in a bit that it tests."""
    free = ~match.mask & (1 << layout.width) - 1
    keys = [match.value | rng.getrandbits(layout.width) & free]
    if boundaries and match.mask:
        bit = rng.choice([1 << n for n in range(layout.width) if match.mask >> n & 1])
        keys += [match.value, match.value | free, keys[0] ^ bit]
    return keys


def packets_for(matches, layout, rng, *, strangers=100, boundaries=True):
    """(host, frame) pairs. Fields that a rule leaves open are made IPv4, and mostly TCP or UDP."""
    packets = []
    for match in [*matches, *[Match()] * strangers]:
        for key in keys_for(match, layout, rng, boundaries=boundaries):
            fields = {field.name: field.of(Match(key)).value for field in layout}
            fields["ether_type"] = 0x0800
            if not layout["ip_proto"].of(match).mask:
                fields["ip_proto"] = rng.choice([6, 17, 17, 1])
            port = fields["in_port"] if 1 <= fields["in_port"] <= 4 else rng.randint(1, 4)
            packets.append((f"h{port}", frame_for(fields, len(packets).to_bytes(8, "big"))))
    return packets


def wrong_packets(testbed, plain, packets):
    """Those that fare differently, and the journeys through `testbed`. Nothing may be dropped."""
    expected, journeys = plain.send_all(packets), testbed.send_all(packets)
    assert all(len(journey.arrivals) == 1 for journey in expected)
    pairs = zip(expected, journeys, strict=True)
    return [ours.sent for theirs, ours in pairs if ours.arrivals != theirs.arrivals], journeys
