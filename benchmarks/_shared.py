import contextlib
import os
import statistics
import tempfile

from p4delegate_testbed.network.targets import Target
from p4delegate_testbed.testbed import Testbed

TARGET = Target(os.environ.get("TARGET") or "auto").resolve()


@contextlib.contextmanager
def running(topology, target=TARGET, **options):
    with (
        tempfile.TemporaryDirectory() as folder,
        Testbed.up(topology, folder, target=target, **options) as testbed,
    ):
        yield testbed


def interval(values):
    """The median and the range."""
    low, median, high = min(values), statistics.median(values), max(values)
    digits = 0 if low >= 20 else 1 if low >= 3 else 2
    return f"{median:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"
