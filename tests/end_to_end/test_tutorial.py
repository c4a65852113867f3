import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from p4delegate_testbed.cli import app
from tests.support import live

ROOT = Path(__file__).parents[2]


def output_of(page, target, tmp_path):
    script = "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL))
    script = script.removeprefix("make setup && . .venv/bin/activate")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    script = script.replace("p4delegate up ", f"p4delegate up --target {target} ")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    try:
        run = subprocess.run(
            ["sh", "-ec", script],
            cwd=tmp_path,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
        )
    finally:
        live.run_cli("down", "--dir", tmp_path / ".p4delegate")

    assert run.returncode == 0, run.stderr
    return run.stdout


def test_the_readmes_commands_give_a_table_of_12_its_15_rules(target, tmp_path):
    assert re.search(r"s1\W.*\b15\b", output_of(ROOT / "README.md", target, tmp_path))


@pytest.mark.long
def test_the_tutorials_commands_do_what_it_says(target, tmp_path):
    output = output_of(ROOT / "docs/tutorial.md", target, tmp_path)

    assert "6 of 6 pings were answered" in output
    assert re.search(r"dst=172.16.12.0/24: forward.*\nIt is on s[23], since", output)
    assert output.count("Delivered to h2.") == 2
    assert "marked: asks page" in output


def test_every_command_has_an_example_in_its_help():
    names = [[name] for name in typer.main.get_command(app).commands]

    for name in *names, ["rules", "load"], ["rules", "dump"]:
        assert f"Example: p4delegate {name[0]}" in CliRunner().invoke(app, [*name, "--help"]).output


def test_json_is_all_that_check_prints_to_stdout():
    checked = live.run_cli("check", ROOT / "tests/testbed/files/p4app.json", "--json")

    assert list(json.loads(checked.stdout)["switches"]) == ["s1", "s2"]
    assert "the missing file basic.p4, has no effect" in checked.stderr
