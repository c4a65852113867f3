"""Production programs: what is delegable, at what cost, and PINS's packets against a bare switch's.

P4DELEGATE_PROGRAMS names a folder with checkouts of sonic-net/sonic-pins, stratum/fabric-tna and
p4lang/p4c, called `sonic-pins`, `fabric-tna` and `p4c`.
"""

import random
from collections import Counter

from benchmarks import _pins
from benchmarks._public import has_programs, production_programs
from benchmarks._shared import TARGET, running
from benchmarks.public_programs import NOT_WRITABLE_IN_INGRESS, reads_back_as_pushed
from p4delegate.p4runtime import messages
from p4delegate.pipeline.program import Program
from tests.support import chain, live

FRAMES, AT_ONCE = 600, 20
NEIGHBOURS = 4  # as `check` assumes, for the arrays of counters and meters
CAPACITIES = {"s1": 4, "s2": 100, "s3": 100}


def describe(name, config):
    program = Program(config)
    others = {t: r for t, r in program.reasons.items() if r not in NOT_WRITABLE_IN_INGRESS}
    all_named = Program(config, tuple(table.preamble.name for table in config.p4info.tables))
    marker_bytes = max(each.added_bytes for each in all_named.tables.values())
    bill = all_named.bill([None] * NEIGHBOURS)
    with running(live.star(1)) as testbed:
        loads = reads_back_as_pushed(testbed, config)
    print(
        f"{name}: {len(program.tables)} of {len(program.tables) + len(others)} delegable {others};"
        f" with all named, markers of up to {marker_bytes} bytes;"
        f" {'loads and reads back' if loads else 'DIFFERS'}\n  adds {bill.total}"
        f"\n  to {bill.plain}",
        flush=True,
    )


def counters(client, p4info):
    ids = (each.direct_table_id for each in p4info.direct_counters)
    found = client.read(*(messages.all_entries(each, with_counters=True) for each in ids))
    return live.canonical(map(messages.canonical, found))


def compare(config):
    rng, seen = random.Random(0), Counter()
    with (
        running(live.star(2), capacity=CAPACITIES, settings={"planner": "none"}) as ours,
        running(live.network(), controller=False) as bare,
        ours.client("s1") as application,
        bare.client("s1", direct=True) as direct,
    ):
        for name in "s2", "s3":
            with ours.client(name) as client:
                client.set_pipeline(config)
        for client, its in (application, config), (direct, chain.enlarged(config)):
            client.set_pipeline(its)
            assert not (errors := [*filter(None, client.write(_pins.updates(config.p4info)))]), (
                errors
            )
        for start in range(0, FRAMES, AT_ONCE):
            frames = [_pins.frame(rng, serial) for serial in range(start, start + AT_ONCE)]
            packets = [(f"h{rng.randint(1, 4)}", frame) for frame, *_ in frames]
            expected = bare.send_all(packets, expected=0)
            journeys = ours.send_all(packets, sum(len(each.arrivals) for each in expected))
            for (_, *kinds), a, b in zip(frames, journeys, expected, strict=True):
                seen["differ"] += sorted(a.arrivals) != sorted(b.arrivals)
                seen["detours"] += len(a.switches) // 2
                facts = {"leave": 1, "tunnelled": kinds[0], "metered": kinds[1]}
                seen.update(facts | {"cloned": len(b.arrivals) > 1} if b.arrivals else {})
        are_equal = counters(application, config.p4info) == counters(direct, config.p4info)
        uses = ours.status()["switches"]["s1"]
        print(
            f"  {uses['rules']} rules, {uses['own']} at home; of {FRAMES} frames {dict(seen)};"
            f" counters {'equal' if are_equal else 'DIFFER'}; {len(ours.verify())} findings",
            flush=True,
        )


def main():
    if has_programs():
        print(f"on {TARGET.description}")
        for name, config in production_programs():
            describe(name, config)
            if name.startswith("PINS"):
                compare(config)
