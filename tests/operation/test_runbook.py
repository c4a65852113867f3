"""Runs the commands of docs/existing-switches.md, in their order."""

import re
import shlex

from tests.support import live
from tools.compile_p4 import ROOT

RULES = "switch,l4_dst,action,port\n" + "".join(f"s1,{n},forward,2\n" for n in range(30))


def test_every_command_of_the_runbook_works(site, tmp_path):
    text, operator = (ROOT / "docs/existing-switches.md").read_text(), site.operator()
    (tmp_path / "rules.csv").write_text(RULES)
    lines = [
        line for block in re.findall(r"```sh\n(.*?)```", text, re.S) for line in block.splitlines()
    ]

    operator.save()
    for line in lines:
        words = shlex.split(line.replace("controller.json", str(operator.path)), comments=True)
        if words[:2] == ["p4delegate", "controller"]:
            assert operator.start_with(*words[3:]), operator.log()
        elif words[0] == "p4delegate":
            result = live.run_cli(*words[1:], cwd=tmp_path)
            assert result.returncode == 0, f"{line}: {result.stderr}"
        elif words[0] == "kill":
            operator.stop()
        else:
            assert words[0] == "pip", line  # which test_controller_alone.py stands in for

    assert len(operator.rules()) == 30
