"""The testbed's life, as seen from a shell."""

import json
import os
import pty
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from p4delegate_testbed.network.processes import is_running, marked_with
from p4delegate_testbed.testbed import Testbed
from tests.support import live
from tests.support.faults import ControllerProcess
from tests.support.live import run_cli


@pytest.fixture
def folder(tmp_path):
    yield tmp_path / "testbed"
    run_cli("down", "--dir", tmp_path / "testbed")


def private_folder(folder):
    return (folder / "testbed.run").readlink()


def assert_nothing_is_left(folder, private):
    assert not folder.exists()
    assert not private.exists()
    assert marked_with(str(private)) == []


def test_up_status_exec_and_down(target, folder):
    interfaces = socket.if_nameindex()

    up = run_cli("up", "triangle", "--dir", folder, "--target", target, "--capacity", 30)

    assert up.returncode == 0
    assert ("BMv2" if target == "bmv2" else "embedded") in up.stdout
    description = json.loads((folder / "testbed.json").read_text())
    switches = description["switches"].values()
    assert description["target"] == target
    assert [(s["device_id"], s["capacity"]) for s in switches] == [(1, 30), (2, 30), (3, 30)]
    assert Path(description["controller"]["config"]).is_file()
    assert socket.if_nameindex() == interfaces
    assert json.loads(run_cli("status", "--dir", folder, "--json").stdout)["delegations"] == []
    assert "No rules are delegated" in run_cli("status", "--dir", folder).stdout

    inside = run_cli(
        "exec",
        "--dir",
        folder,
        "h2",
        "--",
        "sh",
        "-c",
        "cat - /proc/net/dev; exit 7",
        input="hello",
    )
    assert inside.returncode == 7
    assert inside.stdout.startswith("hello")
    assert "eth0" in inside.stdout
    assert run_cli("exec", "--dir", folder, "h9", "--", "true").returncode == 2
    assert "is running" in run_cli("up", "star", "--dir", folder).stderr

    private = private_folder(folder)
    lingering = Testbed(folder).popen(
        "h1", ["env", "-i", "sh", "-c", "echo; exec sleep 100"], stdout=subprocess.PIPE
    )
    lingering.stdout.readline()
    assert run_cli("down", "--dir", folder).returncode == 0
    assert lingering.wait(timeout=5) < 0
    assert not any(is_running(each["pid"]) for each in (description["controller"], *switches))
    assert_nothing_is_left(folder, private)


def test_two_testbeds_run_side_by_side(start):
    first, second = start(capacity=10), start(capacity=10)
    for testbed, flows in (first, live.flows(20)), (second, live.flows(20, first=20)):
        with testbed.client("s1") as client:
            live.install(client, flows)

    live.assert_all_arrive(first, live.flows(20))
    first.down()
    live.assert_all_arrive(second, live.flows(20, first=20))


def test_up_clears_what_a_crash_left(target, folder):
    crashed = Testbed.up("line", folder, target=target).description
    private = private_folder(folder)
    os.kill(crashed["switches"]["s2"]["pid"], signal.SIGKILL)

    assert run_cli("up", "line", "--dir", folder, "--target", target).returncode == 0

    assert not is_running(crashed["controller"]["pid"])
    assert not is_running(crashed["switches"]["s1"]["pid"])
    assert not private.exists()


def test_a_failed_start_names_the_cause_and_leaves_nothing(folder, tmp_path):
    broken = tmp_path / "simple_switch_grpc"
    broken.write_text("#!/bin/sh\necho 'a library is missing' >&2\nexit 1\n")
    broken.chmod(0o755)
    (tmp_path / "tmp").mkdir()
    environment = os.environ | {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "TMPDIR": str(tmp_path / "tmp"),
    }

    result = run_cli("up", "line", "--dir", folder, env=environment)

    assert result.returncode == 1
    assert result.stderr.endswith("did not start: a library is missing\n")
    assert not folder.exists()
    assert list((tmp_path / "tmp").iterdir()) == []


def test_ctrl_c_during_the_start_leaves_nothing(target, folder):
    up = subprocess.Popen([*live.P4DELEGATE, "up", "star", "--dir", folder, "--target", target])
    live.eventually((folder / "testbed.run" / "keeper.sock").exists)
    private = private_folder(folder)

    up.send_signal(signal.SIGINT)

    assert up.wait() == 130
    assert_nothing_is_left(folder, private)


def test_the_demo_checks_its_packets_and_cleans_up(target, folder):
    result = run_cli("demo", "--dir", folder, "--target", target, stdin=subprocess.DEVNULL)

    assert result.returncode == 0
    assert "A plain switch takes 100 With delegation, it takes 300" in " ".join(
        result.stdout.split()
    )
    assert "300 of 300 packets delivered unchanged" in result.stdout
    assert not folder.exists()


@pytest.mark.long
def test_at_a_terminal_the_demo_stays_up_until_ctrl_c(target, folder):
    terminal, end = pty.openpty()
    command = [*live.P4DELEGATE, "demo", "line", "--dir", folder, "--target", target]
    demo = subprocess.Popen(command, stdin=end, stdout=end)
    os.close(end)
    with os.fdopen(terminal) as screen:
        assert any("P4Runtime clients find s2" in line for line in screen)
        private = private_folder(folder)
        assert Testbed(folder).status()["delegations"]

        demo.send_signal(signal.SIGINT)

        assert demo.wait() == 0
    assert_nothing_is_left(folder, private)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["up", "nowhere.json"], "nowhere.json: no such file"),
        (["up", "star", "--capacity", "0"], "--capacity"),
        (["up", "star", "--target", "tofino"], "tofino"),
        (["up", "star", "--planner", "magic"], "planner: "),
        (["controller", "nowhere.json"], "nowhere.json: No such file"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(arguments, cause, tmp_path):
    result = run_cli(*arguments, cwd=tmp_path)

    assert result.returncode == 2
    assert cause in result.stderr
    assert result.stderr.count("\n") == 1
    assert list(tmp_path.iterdir()) == []


def test_commands_that_need_the_controller_say_when_it_is_dead(start, tmp_path):
    testbed = start(live.star(1))
    (tmp_path / "rules.csv").write_text("switch,action\ns1,drop\n")
    ControllerProcess(testbed).kill()

    for command in ("rules", "dump"), ("rules", "load", tmp_path / "rules.csv"), ("route",):
        result = run_cli(*command, "--dir", testbed.directory)
        assert (result.returncode, result.stderr.count("\n")) == (1, 1)
        assert result.stderr.startswith("no controller answers")
