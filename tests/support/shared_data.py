"""The traces from the paper's authors' generator, for those who have them."""

import os
from pathlib import Path

import pytest

FOLDER = os.environ.get("P4DELEGATE_SCENARIOS")
needs_scenarios = pytest.mark.skipif(not FOLDER, reason="P4DELEGATE_SCENARIOS is not set")


def scenario_folder(name):
    return Path(FOLDER) / name
