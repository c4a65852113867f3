"""The controller's own package, unpacked from its wheel, with neither the testbed nor Scapy."""

import json
import re
import subprocess
import sys
import zipfile

from tests.support import live
from tests.support.faults import ControllerProcess
from tools.compile_p4 import ROOT

ALONE = """
import sys
sys.path.insert(0, sys.argv.pop(1))
sys.modules.update(dict.fromkeys(["p4delegate_testbed", "scapy", "pyroute2", "matplotlib"]))
from p4delegate.cli.app import main
main()
"""


def requirements(folder):
    listed = re.search(
        r"^dependencies = \[(.*?)^]", (folder / "pyproject.toml").read_text(), re.M | re.S
    )
    return set(listed[1].split("\n"))


def test_both_packages_ask_for_the_same_versions():
    assert requirements(ROOT / "controller") < requirements(ROOT)


def test_it_runs_and_answers_its_commands(start, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT / "controller", check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    command = [sys.executable, "-c", ALONE, tmp_path / "site"]
    testbed = start(capacity=20)
    controller = ControllerProcess(testbed)
    controller.kill()
    controller.start(command)
    with testbed.client("s1") as client:
        live.install(client, live.flows(40))

    def run(*arguments):
        return subprocess.check_output(
            [*command, *arguments, "--config", controller.config], text=True
        )

    assert "carries nothing" in run("drain", "s2")
    assert json.loads(run("status", "--json"))["switches"]["s1"]["rules"] == 40
    assert "s2 is drained" in run("status")
    assert "Every packet fares" in run("verify")
    assert "No rule covers that" in run("explain", "s1", "l4_dst=1")
    assert subprocess.run([*command, "status"]).returncode == 2
