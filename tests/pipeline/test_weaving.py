"""Programs woven, with every lookup on a detour, against the same programs plain."""

import json
import random
from contextlib import closing

import pytest
from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.pipeline.analysis import detours
from tests.pipeline.random_programs import RandomProgram
from tests.support import chain
from tests.switch.grafting import do, expression, field
from tests.switch.programs import load, named
from tools.stf.all_remote import AllRemote, Scattered
from tools.stf.switches import Bmv2, Embedded

LENGTH = field("standard_metadata", "packet_length")


def outputs(switch, config, batches, frames):
    """Of each frame. The last ones read the registers."""
    switch.load(config)
    for batch in batches:
        switch.write(batch)
    results = []
    for number, frame in enumerate(frames):
        switch.send(number % 4 + 1, frame)
        results += switch.collect() if isinstance(switch, Embedded) else []
    results += switch.collect()
    switch.close()
    return sorted(results)


def chain_outputs(switch, config=chain.CONFIG):
    rng = random.Random(0)
    batches, frames = chain.setting(rng), [chain.packet(rng, n) for n in range(200)]
    return outputs(switch, chain.enlarged(config), batches, frames + chain.tallies(rng))


def planted(prefix, change):
    """Changes the statements of the woven actions whose names begin so."""

    def edit(woven):
        program = json.loads(woven.p4_device_config)
        for action in (each for each in program["actions"] if each["name"].startswith(prefix)):
            action["primitives"] = change(action["primitives"])
        woven.p4_device_config = json.dumps(program).encode()
        return woven

    return edit


def metadata(name):
    scalars = json.loads(chain.CONFIG.p4_device_config)["header_types"][0]["fields"]
    return field("scalars", next(each[0] for each in scalars if f"a_t.{name}" in each[0]))


def also(statement):
    return lambda body: [*body, statement]


FAULTS = {
    "an effect that ran twice": lambda: planted("detour_run", lambda body: body + body),
    "lost metadata": lambda: planted("detour_resume", also(do("assign", metadata("trail"), 0))),
    "a rewritten header parsed again": lambda: planted(
        "detour_resume", also(do("assign", metadata("parsed"), field("data", "id")))
    ),
    "a wrong packet_length": lambda: planted(
        "detour_resume", also(do("assign", LENGTH, expression(LENGTH, "+", 18)))
    ),
}


@pytest.mark.parametrize("woven", [AllRemote, Scattered])
def test_the_chain_is_the_same_with_every_lookup_on_a_detour(woven):
    assert chain_outputs(woven(Embedded)) == chain_outputs(Embedded())


@pytest.mark.parametrize("fault", FAULTS)
def test_the_chain_shows_up(fault):
    assert chain_outputs(AllRemote(Embedded, FAULTS[fault]())) != chain_outputs(Embedded())


def test_a_rules_cell_counts_what_its_direct_counter_would(target):
    kind = Embedded if target == "embedded" else Bmv2
    rng = random.Random(0)
    batches = chain.setting(rng)
    frames = [chain.packet(rng, serial) for serial in range(60)]
    with closing(kind()) as plain, closing(Scattered(kind)) as woven:
        for switch in plain, woven:
            switch.load(chain.enlarged(chain.CONFIG))
            for batch in batches:
                switch.write(batch)
            for frame in frames:
                switch.send(1, frame)
            switch.collect()
        direct, cells = [], []
        for table in (each for each in woven.program.tables.values() if each.visible.has_counter):
            entries = (update.entity.table_entry for batch in batches for update in batch)
            for cell, entry in enumerate((e for e in entries if e.table_id == table.visible.id), 1):
                query = p4r.DirectCounterEntry(table_entry=messages.key_alone(entry))
                (found,) = plain.read(p4r.Entity(direct_counter_entry=query))
                direct.append(found.direct_counter_entry.data)
                cells.append(woven.switch.read(table.counter_cell(cell))[0].counter_entry.data)

    assert cells == direct
    assert sum(each.packet_count for each in direct) > 10


def choosing_by_the_zone(program):
    """`classify` sets the zone. After `route`, only the selector reads it."""
    program["pipelines"][0]["action_profiles"][0]["selector"]["input"] = [metadata("zone")]


def setting_the_mark_only_at_times(program):
    """`classify` sets the mark. Each action of `guard` may set it again, and `service` reads it."""
    tables, actions = program["pipelines"][0]["tables"], {a["id"]: a for a in program["actions"]}
    for number in named(tables, "classify")["action_ids"]:
        actions[number]["primitives"].insert(0, do("assign", metadata("mark"), 1))
    for number in named(tables, "guard")["action_ids"]:
        is_odd = expression(field("data", "id"), "&", 1)
        statements = [do("_jump_if_zero", is_odd, 2), do("assign", metadata("mark"), 2)]
        actions[number]["primitives"][:0] = statements


@pytest.mark.parametrize("edit", [choosing_by_the_zone, setting_the_mark_only_at_times])
def test_a_detour_carries_what_is_still_needed(edit):
    config = load("chain", edit)

    assert chain_outputs(AllRemote(Embedded), config) == chain_outputs(Embedded(), config)


@pytest.mark.parametrize("abridged_above", [0, pytest.param(400, marks=pytest.mark.long)])
def test_random_programs_are_the_same_woven_and_plain(target, abridged_above, monkeypatch):
    monkeypatch.setattr(detours, "_ABRIDGED_ABOVE", abridged_above)
    kind, seeds = (Embedded, 30) if target == "embedded" else (Bmv2, 5)
    for seed in range(abridged_above, abridged_above + seeds):
        program = RandomProgram(seed)
        case = program.config, [program.updates], program.frames

        woven = (AllRemote, Scattered)[seed % 2](kind)

        assert outputs(woven, *case) == outputs(kind(), *case), f"seed {seed}"

        assert {*woven.program.reasons.values()} <= {"no packet gets to it"}
