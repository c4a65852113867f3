"""Wireshark's dissector against the marker's layout. It needs no Wireshark."""

import re
from importlib.resources import files

from p4delegate.pipeline.marker import FIXED_BYTES, LAYOUT

SOURCE = files("p4delegate_testbed.packets").joinpath("p4delegate.lua").read_text()
FIELD = re.compile(r'\{ (\d+), (\d+), ProtoField\.\w+\("p4delegate\.(\w+)".*?(0x\w+)?\) }')
NAMES = {"probe": "is_probe", "table": "table_number"}


def test_each_field_has_the_bits_that_the_marker_gives_it():
    masks = {}
    for start, size, name, mask in FIELD.findall(SOURCE):
        bits = int(mask, 16) if mask else (1 << 8 * int(size)) - 1
        masks[NAMES.get(name, name)] = bits << 8 * (FIXED_BYTES - int(start) - int(size))

    left_out = "seal", "ether_type", "route", "is_literal", "unused"
    assert masks == {f.name: f.matching(0).mask for f in LAYOUT if f.name not in left_out}
    assert f"local FIXED_BYTES = {FIXED_BYTES}\n" in SOURCE
