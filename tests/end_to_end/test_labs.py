import json
import shutil
import subprocess
from pathlib import Path

import pytest

from p4delegate.errors import InputError
from p4delegate.p4runtime.status import P4Error
from p4delegate_testbed.client import Client
from tests.support import live

ROOT = Path(__file__).parents[2]
LAB = ROOT / "examples/lab"


def test_the_demo_overfills_a_labs_table_and_names_remote_rules(target, tmp_path):
    demo = live.run_cli("demo", LAB, "--target", target, "--dir", tmp_path / "testbed")

    assert demo.returncode == 0, demo.stderr
    assert "wrote 12 generated entries" in demo.stdout
    assert demo.stdout.count(": drop()") + demo.stdout.count(": forward(") == 5


def test_each_switch_runs_its_own_program_and_takes_every_kind_of_command(start, tmp_path):
    (tmp_path / "s1.txt").write_text(
        "table_indirect_create_member by_balancer mark 5\nact_prof_create_group balancer\n"
        "act_prof_add_member_to_group balancer 0 0\n"
        "table_indirect_add_with_group by_balancer 2 => 0\n"
        "table_add ranges metered_mark 1->9 0&&&0 0&&&0 0&&&0 => 7 20\n"
        "meter_set_rates ranges_meter 0 0.001:10 0.002:20\n"
        "meter_array_set_rates bytes 1:100 2:200\n"
        "mc_mgrp_create 4\nmc_node_create 0 2 3\nmc_node_associate 4 0\nmirroring_add 100 3\n"
        "counter_write packets 1 5 0\nregister_write cells 2 1\ntable_reset_default prefixes\n"
    )
    program = ROOT / "tests/v1model_entities/compiled"
    switches = {"s1": {"program": str(program), "cli_input": "s1.txt"}, "s2": {}}
    (tmp_path / "topology.json").write_text(
        json.dumps({"switches": switches, "links": [["s1-p1", "s2-p1"]]})
    )

    testbed = start(tmp_path)

    assert [table.alias for table in testbed.tables("s2")] == ["flows"]
    with testbed.client("s1") as client:
        assert [e.action.action_profile_group_id for e in client.entries("by_balancer")] == [1]
        assert len(client.entries("ranges")) == 1
    (cells,) = testbed.p4info("s1").registers
    assert (testbed.read_register("s1", cells.preamble.name), testbed.warnings) == ([0, 0, 1], [])
    assert testbed.read_register("s1", "cells") == [0, 0, 1]
    with pytest.raises(InputError, match=r"no register called cell; it has Arrive\.cells"):
        testbed.read_register("s1", "cell")


def test_p4utils_hosts_have_their_interfaces_names_and_sysfs_and_the_graph_is_lent(start, tmp_path):
    lab = shutil.copytree(LAB, tmp_path / "lab")
    testbed = start(lab)
    script = "cd /sys/class/net; echo *; cat */mtu; sudo mx h2 getent hosts h3"

    with testbed.popen("h1", ["sh", "-c", script], stdout=subprocess.PIPE, text=True) as process:
        seen = process.communicate()[0].split()
    nodes = {each["id"]: each for each in json.loads((lab / "topology.json").read_text())["nodes"]}
    testbed.down()

    if not testbed.warnings:
        assert seen == ["h1-eth0", "lo", "9500", "65536", "10.0.3.3", "h3"]
    assert nodes["s2"]["thrift_port"] == testbed.switch("s2")["thrift_port"]
    assert not (lab / "topology.json").exists()


def test_the_error_for_device_0_names_the_option_that_gives_it(start):
    testbed = start("line:2")

    with (
        pytest.raises(P4Error, match="--tutorials"),
        Client(testbed.switch("s1")["address"], 0, None) as c,
    ):
        c.entries()
