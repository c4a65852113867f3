import json

import pytest
from grpc import StatusCode
from hypothesis import given
from hypothesis import strategies as st
from scapy.utils import checksum

from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate_testbed.switch.parsing import checksum16
from p4delegate_testbed.switch.program_api import ProgramApi


def first_keyed_table(program):
    return next(table for table in program["pipelines"][0]["tables"] if table["key"])


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (lambda p: p["register_arrays"].append({"name": "flowlets"}), "flowlets"),
        (lambda p: p["actions"][0]["primitives"][0].update(op="truncate"), "'truncate'"),
        (lambda p: first_keyed_table(p)["key"][0].update(match_type="range"), "range match"),
        (lambda p: first_keyed_table(p).update(type="indirect"), "action profile"),
    ],
)
def test_what_it_cannot_run_is_named(edit, named):
    config = Program.built_in().for_switch(10)
    program = json.loads(config.p4_device_config)
    edit(program)
    config.p4_device_config = json.dumps(program).encode()

    with pytest.raises(P4Error, match=named) as refusal:
        ProgramApi(config)

    assert refusal.value.code is StatusCode.UNIMPLEMENTED


@pytest.mark.parametrize("blob", [b"", b"\xff", b"[]", b"{}"])
def test_a_blob_that_is_no_program_is_an_invalid_argument(blob):
    config = Program.built_in().for_switch(10)
    config.p4_device_config = blob

    with pytest.raises(P4Error) as refusal:
        ProgramApi(config)

    assert refusal.value.code is StatusCode.INVALID_ARGUMENT


@given(st.binary(min_size=1, max_size=24) | st.just(b"\xff\xff"))
def test_the_internet_checksum_equals_scapys(data):
    assert checksum16(int.from_bytes(data, "big"), 8 * len(data)) == checksum(data)
