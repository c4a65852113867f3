import contextlib
import os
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
