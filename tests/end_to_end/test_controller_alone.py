"""The controller's own package, unpacked from its wheel, with neither the testbed nor Scapy."""

import json
import subprocess
import sys
import zipfile

from p4delegate import __version__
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


def wheel_of(folder, out):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", out]
    subprocess.run(build, cwd=folder, check=True)
    return zipfile.ZipFile(next(out.glob("*.whl")))


def test_the_two_distributions_share_their_version_and_no_file(tmp_path):
    whole, alone = wheel_of(ROOT, tmp_path / "a"), wheel_of(ROOT / "controller", tmp_path / "b")

    assert set(whole.namelist()).isdisjoint(alone.namelist())
    facts = f"p4delegate-{__version__}.dist-info"
    assert f"p4delegate-controller=={__version__}" in whole.read(f"{facts}/METADATA").decode()
    assert b"console_scripts" not in whole.read(f"{facts}/entry_points.txt")


def test_it_runs_and_answers_its_commands(start, tmp_path):
    wheel_of(ROOT / "controller", tmp_path).extractall(tmp_path / "site")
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

    assert len(run("rules", "dump", "--switch", "s1").splitlines()) == 1 + 40 + 1
    assert "carries nothing" in run("drain", "s2")
    assert json.loads(run("status", "--json"))["switches"]["s1"]["rules"] == 40
    assert "s2 is drained" in run("status")
    assert "Every packet fares" in run("verify")
    assert "No rule covers that" in run("explain", "s1", "l4_dst=1")
    assert subprocess.run([*command, "status"]).returncode == 2
