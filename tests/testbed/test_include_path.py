"""A lab's program includes the files that a bare p4c would give it, and no others."""

import json
import shutil

import pytest

from p4delegate.errors import InputError
from p4delegate_testbed.labs.compiling import P4C
from p4delegate_testbed.labs.finding import find_lab
from p4delegate_testbed.labs.preparing import prepare

pytestmark = pytest.mark.skipif(shutil.which(P4C) is None, reason=f"{P4C} is not installed")

PROGRAM = """
#include <v1model.p4>
#include "sizes.p4"
#include <headers.p4>
struct M {}
parser P(packet_in p, out H h, inout M m, inout standard_metadata_t s) {
    state start { transition accept; }
}
control C(inout H h, inout M m) { apply {} }
control I(inout H h, inout M m, inout standard_metadata_t s) {
    table t { key = { s.ingress_port: exact; } actions = { NoAction; } size = SLOTS; }
    apply { t.apply(); }
}
control E(inout H h, inout M m, inout standard_metadata_t s) { apply {} }
control D(packet_out p, in H h) { apply {} }
V1Switch(P(), C(), I(), E(), C(), D()) main;
"""


def compiled(root, files):
    lab = root / "my lab"
    for name, text in (files | {"topology.json": json.dumps({"switches": {"s1": {}}})}).items():
        (lab / name).parent.mkdir(parents=True, exist_ok=True)
        (lab / name).write_text(text)
    return prepare(find_lab(lab), root).programs["s1"]


@pytest.mark.parametrize("source", ["main.p4", "p4src/main.p4"])
def test_a_lab_s_files_may_have_the_names_of_the_built_in_program_s(tmp_path, source):
    files = {
        source: PROGRAM,
        "Makefile": "P4C_ARGS += -I inc\n",
        "inc/sizes.p4": "#define SLOTS 37\n",
        "inc/headers.p4": "struct H {}\n",
    }

    assert "size: 37" in compiled(tmp_path, files).p4info.read_text()


def test_the_built_in_program_s_files_are_not_found(tmp_path):
    with pytest.raises(InputError, match=r"sizes\.p4: No such file"):
        compiled(tmp_path, {"main.p4": PROGRAM})
