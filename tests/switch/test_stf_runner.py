import shutil

import pytest

from p4delegate_testbed.network.targets import BMV2
from tests.switch.grafting import add_call, do, expression, field
from tests.switch.programs import load
from tools.stf.entries import ScriptError
from tools.stf.runner import failure
from tools.stf.script import Script
from tools.stf.switches import Bmv2, Embedded

needs_bmv2 = pytest.mark.skipif(shutil.which(BMV2) is None, reason=f"{BMV2} is not installed")
CONFIG = load("v1model_entities")
ETHERNET, ANY_ETHERNET = "00" * 14, "**" * 14
TABLES = f"""
add prefixes a:0x8* b:1 mark(value:0x42)
setdefault prefixes mark(value:7)
add ranges 5 a:3->9 metered_mark(value:1)
mirroring_add 5 3
packet 1 ab  # too short for Ethernet
expect 2 ************** ab $
packet 1 {ETHERNET} 02 85 01 00
expect 2 {ANY_ETHERNET} 02 85 01 42
packet 1 {ETHERNET} 02 75 01 00  # a miss
expect 2 {ANY_ETHERNET} 02 75 01 07
packet 1 {ETHERNET} 01 09 00 00
expect 2 {ANY_ETHERNET} 01 09 00 01
packet 1 {ETHERNET} 08 05 00 00
expect 2 {ANY_ETHERNET} 08 05 00 01
expect 3 {ANY_ETHERNET} 08 05 00 00
"""


def run(switch, text):
    return failure(switch, CONFIG, Script(text, CONFIG.p4info))


@pytest.mark.parametrize("kind", [Embedded, pytest.param(Bmv2, marks=needs_bmv2)])
def test_a_script_that_is_right_passes(kind):
    assert run(kind(), TABLES) is None


@pytest.mark.parametrize(
    ("expectation", "cause"),
    [
        ("expect 2 ff", "port 2, frame 1"),
        ("expect 2 00 $", "port 2, frame 1"),
        ("expect 3 00", "port 3: 0 frames instead of 1"),
        ("packet 2 00", "port 2: 2 frames instead of 0"),
        ("mirroring_add 0 1", "INVALID_ARGUMENT"),
    ],
)
def test_a_script_that_is_wrong_fails_with_the_cause(expectation, cause):
    assert cause in run(Embedded(), f"packet 1 {ETHERNET} 00000000\n{expectation}")


def test_a_command_that_p4runtime_lacks_is_refused():
    with pytest.raises(ScriptError, match="register_write"):
        Script("register_write cells 0 1", CONFIG.p4info)


@needs_bmv2
def test_a_looped_port_feeds_its_frames_back_in():
    def leave_on_the_next_port(program):
        next_port = expression(field("standard_metadata", "ingress_port"), "+", 1)
        forward = do("assign", field("standard_metadata", "egress_spec"), next_port)
        program["pipelines"][0]["init_table"] = add_call(program, "forward", [forward])

    config = load("v1model_entities", leave_on_the_next_port)
    script = Script(f"packet 1 {ETHERNET} 00000000\nexpect 301 00", config.p4info)

    assert failure(Bmv2(loops={2: 300}), config, script) is None
