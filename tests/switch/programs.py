"""The test programs, as configs for a switch."""

import json
from pathlib import Path

from finsy.proto import p4r
from google.protobuf import text_format

TESTS = Path(__file__).parent.parent


def load(name, edit=lambda program: None):
    """The program in tests/NAME, after `edit` has changed its JSON."""
    compiled = TESTS / name / "compiled"
    program = json.loads((compiled / "main.json").read_text())
    edit(program)
    config = p4r.ForwardingPipelineConfig(p4_device_config=json.dumps(program).encode())
    text_format.Parse((compiled / "main.p4info.txt").read_text(), config.p4info)
    return config


def named(items, name):
    return next(each for each in items if each["name"].rpartition(".")[2] == name)
