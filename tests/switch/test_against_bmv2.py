import json
import shutil
from contextlib import closing

import pytest

from p4delegate_testbed.network.targets import BMV2
from tests.switch.recording import FIXTURE, SESSIONS, Session, bare_switch

needs_bmv2 = pytest.mark.skipif(shutil.which(BMV2) is None, reason=f"{BMV2} is not installed")


@pytest.mark.parametrize("switch", ["embedded", pytest.param("bmv2", marks=needs_bmv2)])
@pytest.mark.parametrize("name", SESSIONS)
def test_the_switch_answers_as_bmv2_did_in_the_recording(name, switch, tmp_path):
    recorded = map(json.loads, FIXTURE.read_text().splitlines())
    steps = [step for step in recorded if step["session"] == name]
    with bare_switch(switch, tmp_path) as testbed, closing(Session(testbed, name)) as session:
        answers = {step["about"]: session.answer(step, quiet_s=0.03) for step in steps}

    assert len(answers) == len(steps) > 0
    assert answers == {step["about"]: step["answer"] for step in steps}
