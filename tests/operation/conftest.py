import contextlib

import pytest

from tests.support import live
from tests.support.by_hand import Site


@pytest.fixture
def site_of(start):
    with contextlib.ExitStack() as stack:
        yield lambda topology: Site(start(topology, controller=False), stack)


@pytest.fixture
def site(site_of):
    """s1 with three neighbours, on its ports 5, 6 and 7."""
    return site_of(live.star(3))
