import re
from pathlib import Path

import pytest

from tests.differential.programs import FRAMES
from tests.differential.session import INTENDED, Session


@pytest.mark.parametrize("program", FRAMES)
def test_a_random_client_sees_what_it_sees_on_a_bare_switch(start, program):
    session = Session(start, program, seed=1)

    session.run(operations=700, kills=1)

    assert session.done["detoured packets"]


def test_the_reference_lists_just_the_intended_differences():
    reference = (Path(__file__).parents[2] / "docs/reference.md").read_text()
    table = reference.partition("| differs from BMv2 |")[2].partition("\n\n")[0]

    assert re.findall(r"^\| (.+?) \|", table, re.MULTILINE) == list(INTENDED)
