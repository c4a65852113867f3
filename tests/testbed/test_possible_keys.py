"""The keys that the built-in program's parser can give. Its table's description is the oracle."""

from itertools import product

from p4delegate.pipeline.built_in_frames import LAYOUT, frame_for, key_of
from p4delegate.pipeline.program import Program
from p4delegate.rules.possible_keys import PossibleKeys


def test_a_key_is_possible_exactly_if_a_frame_has_it():
    keys = PossibleKeys(Program.built_in().source)
    (table,) = keys.tables.values()
    kinds = keys.kinds(table)
    choices = {
        "eth_src": [0, 1],
        "eth_dst": [2],
        "ether_type": [0, 0x0800, 0x0806, 0x86DD],
        "ipv4_src": [0, 0x0A000001],
        "ipv4_dst": [0, 0x0A000002],
        "ip_proto": [0, 1, 6, 17, 132],
        "l4_src": [0, 53],
        "l4_dst": [0, 80],
    }

    for values in product(*choices.values()):
        key = dict(zip(choices, values, strict=True))
        is_possible = any(kind.keys.has(LAYOUT.match(**key).value) for kind in kinds)
        assert is_possible == (key_of(frame_for(key)) == key), key
