"""A capacity may be given for each table and each switch."""

import json
from pathlib import Path

import pytest

from p4delegate.config import load_config
from p4delegate.errors import InputError
from p4delegate.from_settings import configured_programs
from p4delegate_testbed.cli.options import load_lab
from p4delegate_testbed.topology.configuring import config_of, topology_of
from tools.compile_p4 import ROOT

COMPILED = ROOT / "tests/odd_keys/compiled"
PROGRAM = {
    "p4info": str(COMPILED / "main.p4info.txt"),
    "device_config": str(COMPILED / "main.json"),
}


def config_with(folder: Path, capacity: object, **settings: object):
    switch = {"address": "unix:a", "switch_address": "unix:b", "device_id": 1, "capacity": capacity}
    config = {"switches": {"s1": switch}, "program": PROGRAM, **settings}
    (folder / "config.json").write_text(json.dumps(config))
    return load_config(folder / "config.json")


def test_the_narrowest_option_counts_in_any_order() -> None:
    given = ["s1.In.acl=5", "In.acl=6", "s2=7", "8"]

    switches = config_of(load_lab("ring:3", None, None, given), {})["switches"]

    assert {name: each["capacity"] for name, each in switches.items()} == {
        "s1": {"*": 8, "In.acl": 5},
        "s2": {"*": 7, "In.acl": 6},
        "s3": {"*": 8, "In.acl": 6},
    }


def test_options_replace_only_those_of_a_topologys_figures_that_they_name(tmp_path: Path) -> None:
    capacity = {"*": 30, "acl": 10, "routes": 20}
    switches = {"s1": {"capacity": capacity}, "s2": {"capacity": capacity}}
    path = tmp_path / "topology.json"
    path.write_text(json.dumps({"hosts": {}, "switches": switches, "links": [["s1-p1", "s2-p1"]]}))

    saved = load_lab(str(path), None, None, ["s1.acl=4", "s2=9"]).to_json()["switches"]

    assert (saved["s1"]["capacity"], saved["s2"]["capacity"]) == (capacity | {"acl": 4}, 9)


@pytest.mark.parametrize("option", ["s9=10", "s9.flows=10"])
def test_a_misspelt_switch_is_not_taken_for_a_table(option: str) -> None:
    with pytest.raises(InputError, match="s9 is none of the switches"):
        load_lab("ring:3", None, None, [option])


def test_each_table_of_the_woven_program_gets_its_own_size(tmp_path: Path) -> None:
    program = configured_programs(config_with(tmp_path, None))["s1"]
    first, *others = (each.visible for each in program.tables.values())

    def sizes(capacity: object) -> list[int]:
        config = config_with(tmp_path, capacity)
        assert topology_of(config).switches["s1"].given_capacity == capacity
        woven = program.for_switch(config.switches["s1"].capacity).p4info
        by_id = {table.preamble.id: table.size for table in woven.tables}
        return [by_id[each.id] for each in (first, *others)]

    assert others
    assert sizes(9) == [9] + [9] * len(others)
    assert sizes({first.alias: 7}) == [7] + [each.size for each in others]
    assert sizes({first.name: 7, "*": 9}) == [7] + [9] * len(others)


@pytest.mark.parametrize(
    ("capacity", "cause"),
    [
        ({"acl": 1}, r"switches\.s1\.capacity\.acl: .* 2"),
        ("many", r"switches\.s1\.capacity: .*integer"),
        ({"nothing": 5}, "capacity: there is no table nothing"),
    ],
)
def test_a_bad_capacity_is_named(tmp_path: Path, capacity: object, cause: str) -> None:
    with pytest.raises(InputError, match=cause):
        configured_programs(config_with(tmp_path, capacity))
