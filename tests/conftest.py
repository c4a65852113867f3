import os
import shutil
import signal
from collections import Counter
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings

from p4delegate_testbed.network import processes
from p4delegate_testbed.network.targets import BMV2
from p4delegate_testbed.testbed import Testbed

pytest.register_assert_rewrite("tests.support")

settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("repeatable")

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or its threads spin in each new process

# A shell's background jobs ignore Ctrl-C, and so would every command that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)

WANTED = os.environ.get("TARGET") or "auto"
if WANTED not in ("auto", "bmv2", "embedded"):
    raise pytest.UsageError(f"TARGET={WANTED}: choose auto, bmv2 or embedded")


@pytest.fixture(scope="session", params=["embedded", "bmv2"] if WANTED == "auto" else [WANTED])
def target(request):
    if request.param == "bmv2" and shutil.which(BMV2) is None:
        (pytest.fail if WANTED == "bmv2" else pytest.skip)(f"{BMV2} is not installed")
    return request.param


@pytest.fixture
def start(target, tmp_path):
    """Starts testbeds on each target, and takes them down after the test."""
    yield from _starting(target, tmp_path)


@pytest.fixture(scope="module")
def start_for_module(target, tmp_path_factory):
    yield from _starting(target, tmp_path_factory.mktemp("module"))


def _starting(target, folder):
    from tests.support import warm_starts  # once its asserts are rewritten

    testbeds = []

    def start_testbed(topology="star", **options):
        its_folder = folder / f"testbed{len(testbeds)}"
        with mock.patch.object(processes, "launch", warm_starts.launch):
            testbeds.append(Testbed.up(topology, its_folder, target=target, **options))
        return testbeds[-1]

    yield start_testbed
    for testbed in testbeds:
        testbed.down()


def pytest_terminal_summary(terminalreporter):
    reasons = Counter(report.longrepr[2] for report in terminalreporter.stats.get("skipped", ()))
    for reason, count in reasons.most_common():
        terminalreporter.line(f"{count} skipped: {reason.removeprefix('Skipped: ')}")
