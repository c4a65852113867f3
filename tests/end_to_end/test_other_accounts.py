"""A testbed serves its owner and root, and no other account on the machine."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from p4delegate.p4runtime import messages

ROOT = Path(__file__).parents[2]
OWNER = 61001
STRANGER = 61002

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other accounts")


@pytest.fixture(scope="module")
def testbed(start_for_module):
    """One that the owner has started with sudo, and with a umask that protects nothing."""
    umask = os.umask(0)
    try:
        with mock.patch.dict(os.environ, SUDO_UID=str(OWNER)):
            return start_for_module("line:1")
    finally:
        os.umask(umask)


def visit(testbed, uid):
    command = [sys.executable, "-m", "tests.support.visitor", str(testbed.directory), str(uid)]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def test_another_account_is_turned_away_everywhere_and_changes_nothing(testbed):
    with testbed.client("s1") as client:
        before = client.read(messages.all_clone_sessions())

        outcomes = visit(testbed, STRANGER)

        assert client.read(messages.all_clone_sessions()) == before
        assert client.is_primary
    for way_in, outcome in outcomes["ports"].items():
        assert f"only its owner (uid {OWNER}) and root" in outcome, way_in
    assert "started by uid 0" in outcomes["files"].pop("down")
    for way_in, outcome in outcomes["files"].items():
        assert "Permission denied" in outcome, way_in


def test_the_owner_is_served_at_every_port(testbed):
    outcomes = visit(testbed, OWNER)["ports"]

    assert "owner" not in outcomes.pop("Write") + outcomes.pop("Set")  # these lack an election id
    assert set(outcomes.values()) == {"served"}
