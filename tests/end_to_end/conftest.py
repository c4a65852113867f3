import pytest

from tests.support import chain, live
from tests.support.chain_runs import fill


@pytest.fixture
def bare(start):
    """One switch with large tables, which runs tests/chain."""
    testbed = start(live.network(), controller=False)
    with testbed.client("s1", direct=True) as testbed.reference:
        fill(testbed.reference, chain.enlarged(chain.CONFIG))
        yield testbed
