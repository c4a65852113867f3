import random

from hypothesis import given
from hypothesis import strategies as st

from p4delegate.model.match import KeyLayout, Match
from p4delegate.model.overlap_index import OverlapIndex
from p4delegate.p4runtime.notation import format_match

matches = st.builds(lambda v, m: Match(v & m, m), st.integers(0, 31), st.integers(0, 31))


def keys_of(match):
    return {key for key in range(32) if key & match.mask == match.value}


@given(matches, matches)
def test_overlap_and_containment_are_those_of_the_sets_of_keys(a, b):
    assert a.overlaps(b) == bool(keys_of(a) & keys_of(b))
    assert a.contains(b) == (keys_of(a) >= keys_of(b))


def test_a_layout_puts_the_first_field_highest_and_reads_back():
    layout = KeyLayout([("in_port", 9), ("ipv4_dst", 32)])

    match = layout.match(in_port=3, ipv4_dst=(0x0A000001, 0xFF000000))

    assert match == Match(0x3_0A000000, 0x1FF_FF000000)
    assert format_match(layout, match) == "in_port=3 ipv4_dst=10.0.0.0/8"


def test_the_index_finds_what_a_scan_finds_through_growth_and_rebuilds():
    rng, index, present = random.Random(1), OverlapIndex(), {}
    for number in range(8000):
        mask = rng.getrandbits(14) | rng.getrandbits(14)
        match = Match(rng.getrandbits(14) & mask, mask)
        if number % 10 == 0:
            scanned = [item for item, other in present.items() if other.overlaps(match)]
            assert sorted(index.overlapping(match)) == scanned
        present[number] = match
        index.add(number, match)
        if len(present) > 150:
            item = rng.choice(list(present))
            del present[item]
            index.remove(item)
