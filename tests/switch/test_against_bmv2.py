import json
import shutil

import pytest

from p4delegate_testbed.network.targets import BMV2
from p4delegate_testbed.testbed import Testbed
from tests.support import live
from tests.switch.recording import FIXTURE, Session

needs_bmv2 = pytest.mark.skipif(shutil.which(BMV2) is None, reason=f"{BMV2} is not installed")


@pytest.mark.parametrize("switch", ["embedded", pytest.param("bmv2", marks=needs_bmv2)])
def test_the_switch_answers_as_bmv2_did_in_the_recording(switch, tmp_path):
    steps = [json.loads(line) for line in FIXTURE.read_text().splitlines()]
    with Testbed.up(live.network(), tmp_path, target=switch, controller=False) as testbed:
        session = Session(testbed)
        answers = [(step["about"], session.answer(step, quiet_s=0.03)) for step in steps]
        session.close()

    assert dict(answers) == {step["about"]: step["answer"] for step in steps}
