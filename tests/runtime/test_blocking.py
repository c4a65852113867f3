"""Blocking clients in several threads, as the Thrift door has for its switches."""

import subprocess
import sys

# It needs a process in which no client has run yet. Making a loop is slowed, so that all the
# threads arrive while the first is still at it.
FIRST_CALLS_AT_ONCE = """
import asyncio, time
from concurrent.futures import ThreadPoolExecutor
from p4delegate.p4runtime.blocking import wait_for

new_event_loop = asyncio.new_event_loop
asyncio.new_event_loop = lambda: time.sleep(0.2) or new_event_loop()

async def running_loop():
    return asyncio.get_running_loop()

with ThreadPoolExecutor(4) as threads:
    print(len(set(threads.map(lambda _: wait_for(running_loop()), range(4)))))
"""


def test_threads_whose_first_calls_come_at_once_share_one_loop():
    loops = subprocess.check_output([sys.executable, "-c", FIRST_CALLS_AT_ONCE], text=True)

    assert int(loops) == 1
