"""What a link of 5 ms adds to a ping's round trip, and whether it keeps the packets' order."""

import re
import statistics
import subprocess
from dataclasses import replace

from benchmarks._shared import TARGET, running
from p4delegate_testbed.topology.loading import load_topology

PINGS = 500


def round_trips_ms(delay_ms):
    line = load_topology("line:2")
    links = [replace(each, delay_ms=delay_ms * each.joins_switches) for each in line.links]
    with running(replace(line, links=tuple(links))) as testbed:
        testbed.route()
        command = ["ping", "-c", str(PINGS), "-i", "0.003", testbed.host("h2").address]
        output = testbed.popen("h1", command, stdout=subprocess.PIPE, text=True).communicate()[0]
    answers = re.findall(r"icmp_seq=(\d+) .*time=([\d.]+)", output)
    assert [int(number) for number, _ in answers] == list(range(1, PINGS + 1))
    return statistics.median(float(ms) for _, ms in answers)


def main():
    without, delayed = round_trips_ms(0), round_trips_ms(5)
    print(
        f"on {TARGET.description}: the median of {PINGS} pings is {delayed:.2f} ms against"
        f" {without:.2f}, {delayed - without:.2f} more; all came back in order"
    )
