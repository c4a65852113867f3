import re
from functools import partial
from pathlib import Path

import pytest

from tests.differential.outages import Outages
from tests.differential.programs import (
    DRAWN_SHARING,
    FRAMES,
    drawn,
    settings_for,
    sharing_for,
    written,
)
from tests.differential.session import INTENDED, Rig, Session
from tests.support import chain, live


@pytest.fixture(scope="module")
def rig(start_for_module):
    return Rig(start_for_module)


@pytest.mark.parametrize("program", live.first_and_long(*FRAMES))
def test_a_random_client_sees_what_it_sees_on_a_bare_switch(start, program):
    session = Session(Rig(start, **settings_for(program)), partial(written, program), seed=1)

    session.run(operations=700, kills=1)

    assert session.done["detoured packets"]


@pytest.mark.parametrize("seed", live.first_and_long(1, 0, 2, 3))
def test_keys_of_any_width_and_spelling_fare_as_on_a_bare_switch(rig, seed):
    session = Session(rig, partial(drawn, seed), seed)

    session.run(operations=100, kills=seed % 2)

    assert session.done["detoured packets"]


@pytest.mark.parametrize("seed", [38, *live.first_and_long(29, 6, 7)])
def test_a_burst_leaves_registers_as_some_order_of_arrival_would(rig, seed):
    session = Session(rig, partial(drawn, seed), seed)

    session.run(operations=30, kills=0)

    assert session.done["detoured packets"]


@pytest.mark.long
def test_in_overlapping_faults_no_packet_goes_wrong(start):
    outages = Outages(Rig(start, "joint", period_s=0.25), partial(drawn, 0), seed=0)

    outages.run([None] * 2)

    assert outages.done["packets that arrived"]


def test_each_member_of_shared_tables_sees_what_it_sees_on_a_bare_switch(start):
    """The program has tables of every match kind, an action profile, counters and meters."""
    rig = Rig(start, clients=2, **sharing_for("chain"))
    session = Session(rig, partial(written, "chain"), seed=1)

    session.run(operations=60, kills=0)

    assert session.done["detoured packets"]
    assert session.done["packets beside writes"]
    assert all(rig.testbed.classes("s2", table) for table in chain.NAMED["delegate"])


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 1])
def test_members_keep_their_own_rules_across_kills_with_copies_and_shortcuts(start, seed):
    rig = Rig(start, "joint", capacity=18, period_s=0.25, **DRAWN_SHARING)
    session = Session(rig, partial(drawn, seed, is_shared=True), seed)

    session.run(operations=400, kills=2)

    assert session.done["detoured packets"]


@pytest.mark.long
def test_in_overlapping_faults_no_members_packet_goes_wrong(start):
    rig = Rig(start, "joint", capacity=18, period_s=0.25, **DRAWN_SHARING)
    outages = Outages(rig, partial(drawn, 0, is_shared=True), seed=0)

    outages.run([None] * 2)

    assert outages.done["packets that arrived"]


def test_the_reference_lists_just_the_intended_differences():
    reference = (Path(__file__).parents[2] / "docs/reference.md").read_text()
    table = reference.partition("| differs from BMv2 |")[2].partition("\n\n")[0]

    assert re.findall(r"^\| (.+?) \|", table, re.MULTILINE) == list(INTENDED)
