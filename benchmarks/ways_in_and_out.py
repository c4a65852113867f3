"""The time and the memory of each way in and out, at 1,000, 60,000 and 600,000 routes.

Each size gets one testbed: a star of five switches whose tables are 80 % full in the end. They run
the router of examples/lab, with a direct counter added. SIZES= chooses the numbers of routes, and
WAYS= the rows, as in `SIZES=1000,60000 WAYS=verify,trace`.
"""

import contextlib
import functools
import ipaddress
import json
import os
import random
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import grpc
from finsy.proto import p4i, p4r
from google.protobuf import text_format
from thriftpy2.protocol.binary import TBinaryProtocol
from thriftpy2.thrift import TMessageType
from thriftpy2.transport.memory import TMemoryBuffer

from benchmarks._shared import TARGET, running
from benchmarks._timed_writes import megabytes
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import CHANNEL_OPTIONS
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.thrift.wire import API, Caller
from tests.support import live

SIZES = [int(each) for each in os.environ.get("SIZES", "1000,60000,600000").split(",")]
ROUTER = Path(__file__).parents[1] / "examples/lab/compiled"
TABLE = "Route.routes"
CALLS = 1000  # of the ways that take one entry a call
NEXT_HOPS = 1024
LENGTHS = {24: 55, 23: 10, 22: 11, 21: 7, 20: 7, 19: 5, 18: 2, 17: 1, 16: 2}
"""The percentage of the routes that has each prefix length, roughly as in the Internet."""
QUIET_S = 3  # three of the planner's periods
# A process's peak memory begins at its parent's, so a small process starts each command.
LAUNCHER = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
sys.exit(code)
"""


class Route(NamedTuple):
    address: int
    length: int
    port: int
    next_hop: int

    @property
    def prefix(self):
        return f"{ipaddress.IPv4Address(self.address)}/{self.length}"


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    """The peak of the command, or of the Thrift door. It is 0 if neither takes part."""
    controller_megabytes: float


def draw_routes(count):
    """Returns different routes, in random order, within the unicast addresses."""
    rng = random.Random(0)
    routes = {}
    while len(routes) < count:
        for length in rng.choices([*LENGTHS], [*LENGTHS.values()], k=count - len(routes)):
            address = rng.randrange(1 << 24, 224 << 24) >> 32 - length << 32 - length
            next_hop = rng.randrange(NEXT_HOPS)
            routes[address, length] = Route(address, length, next_hop % 4 + 1, next_hop)
    return [*routes.values()]


def write_counting_router(folder):
    """Writes the compiled router to a new folder, with a direct counter on its table."""
    program = json.loads((ROUTER / "main.json").read_text())
    tables = program["pipelines"][0]["tables"]
    next(each for each in tables if each["name"] == TABLE)["with_counters"] = True
    program["counter_arrays"].append({"name": "hits", "id": 0, "is_direct": True, "binding": TABLE})
    p4info = text_format.Parse((ROUTER / "main.p4info.txt").read_text(), p4i.P4Info())
    counter = p4info.direct_counters.add(
        preamble={"id": p4i.P4Ids.DIRECT_COUNTER << 24 | 1, "name": "hits", "alias": "hits"},
        spec={"unit": p4i.CounterSpec.BOTH},
        direct_table_id=p4info.tables[0].preamble.id,
    )
    p4info.tables[0].direct_resource_ids.append(counter.preamble.id)
    folder.mkdir()
    (folder / "main.json").write_text(json.dumps(program))
    (folder / "main.p4info.txt").write_text(str(p4info))


def run_command(*arguments):
    """Runs `p4delegate` with these arguments, and returns its peak memory in MB."""
    command = [sys.executable, "-S", "-c", LAUNCHER, *live.P4DELEGATE, *map(str, arguments)]
    return float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def forget_peak(pid):
    """Has the kernel take a process's present memory as its peak."""
    Path(f"/proc/{pid}/clear_refs").write_text("5")


class Ways:
    """Takes each way for one number of routes. A way returns its own peak memory, if it has one."""

    def __init__(self, size, folder, stack):
        self._stack = stack
        drawn = draw_routes(size + CALLS)
        self._routes = drawn[:size]
        self._further_routes = drawn[size:]
        self._capacity = len(drawn) // 4
        self._program = folder / "router"
        write_counting_router(self._program)
        self._topology = folder / "topology.json"
        self._topology.write_text(json.dumps(live.star(4).to_json()))
        self._file = folder / "routes.csv"
        rows = (f"s1,{r.prefix},forward,{r.port},{r.next_hop}\n" for r in self._routes)
        self._file.write_text("switch,dst,action,port,next_hop\n" + "".join(rows))

    @functools.cached_property
    def testbed(self):
        options = {"capacity": self._capacity, "program": self._program}
        return self._stack.enter_context(running(self._topology, **options))

    def check(self):
        return run_command("check", self._file, "--program", self._program)

    def fit(self):
        options = "--program", self._program, "--capacity", self._capacity
        return run_command("fit", self._topology, self._file, *options)

    def load(self):
        return self._run("rules", "load", self._file)

    def dump(self):
        return self._run("rules", "dump")

    def status(self):
        return self._run("status")

    def verify(self):
        return self._run("verify")

    def trace(self):
        address = ipaddress.IPv4Address(self._routes[0].address + 1)
        return self._run("trace", "h1", "h2", f"ipv4_dst={address}")

    def read_table(self):
        self._read([messages.all_entries(self._table_id)], len(self._routes))

    def read_counters(self):
        query = p4r.Entity(direct_counter_entry={"table_entry": {"table_id": self._table_id}})
        self._read([query], len(self._routes))

    def read_entries(self):
        chosen = self._routes[:CALLS]
        self._read([p4r.Entity(table_entry=self._key(route)) for route in chosen], len(chosen))

    def thrift_dump(self):
        """Reads the answer to its end without decoding it, so that the time is the door's."""
        request = TMemoryBuffer()
        protocol = TBinaryProtocol(request)
        protocol.write_message_begin("bm_mt_get_entries", TMessageType.CALL, 0)
        header_bytes = len(request.getvalue())
        API.Switch.bm_mt_get_entries_args(0, TABLE).write(protocol)
        with self._thrift_connection() as connection:
            connection.sendall(request.getvalue())
            connection.shutdown(socket.SHUT_WR)
            answer = connection.makefile("rb").read()
        (count,) = struct.unpack_from("!4xi", answer, header_bytes)
        assert count == len(self._routes), answer[:200]
        return megabytes(self._door_pid)

    def thrift_adds(self):
        with self._thrift_connection() as connection:
            caller = Caller(connection)
            for route in self._further_routes:
                prefix = API.Prefix(route.address.to_bytes(4, "big"), route.length)
                key = [API.Part(API.Kind.LPM, lpm=prefix)]
                data = [route.port.to_bytes(2, "big"), route.next_hop.to_bytes(6, "big")]
                caller.call("bm_mt_add_entry", TABLE, key, "forward", data, API.Options())
        return megabytes(self._door_pid)

    def wait_until_settled(self):
        """Waits until no rule has moved for a while, so that the next way is timed alone."""
        quiet_since = time.monotonic()
        while time.monotonic() - quiet_since < QUIET_S:
            time.sleep(0.25)
            if self.testbed.status()["switches"]["s1"]["tables"][TABLE]["is_moving"]:
                quiet_since = time.monotonic()

    def _run(self, *arguments):
        return run_command(*arguments, "--dir", self.testbed.directory)

    @functools.cached_property
    def _table_id(self):
        return self.testbed.tables("s1")[0].id

    def _key(self, route):
        prefix = {"value": route.address.to_bytes(4, "big"), "prefix_len": route.length}
        return p4r.TableEntry(table_id=self._table_id, match=[{"field_id": 1, "lpm": prefix}])

    def _read(self, queries, expected):
        """Makes a call for each query, and checks how many entities come back in all."""
        switch = self.testbed.switch("s1")
        count = 0
        with grpc.insecure_channel(switch["address"], CHANNEL_OPTIONS) as channel:
            read = channel.unary_stream("/p4.v1.P4Runtime/Read")
            for query in queries:
                request = p4r.ReadRequest(device_id=switch["device_id"], entities=[query])
                parts = read(request.SerializeToString())
                count += sum(len(p4r.ReadResponse.FromString(part).entities) for part in parts)
        assert count == expected

    @property
    def _door_pid(self):
        return int(Folder(self.testbed.directory).door_is_open.read_text())

    def _thrift_connection(self):
        forget_peak(self._door_pid)
        return socket.create_connection(("127.0.0.1", self.testbed.switch("s1")["thrift_port"]))


OFFLINE = {"check": "`check`", "fit": "`fit`"}
LIVE = {
    "load": "`rules load`",
    "dump": "`rules dump`",
    "read_table": "P4Runtime: the table",
    "read_counters": "P4Runtime: its counters",
    "read_entries": f"P4Runtime: {CALLS:,} single entries",
    "status": "`status`",
    "trace": "`trace`",
    "verify": "`verify`",
    "thrift_dump": "Thrift: the table",
    "thrift_adds": f"Thrift: {CALLS:,} more entries",
}
TITLES = OFFLINE | LIVE
"""By the names that WAYS= takes, in the order in which they run."""
WAYS = os.environ.get("WAYS", ",".join(TITLES)).split(",")


def measure(ways, name):
    """Takes one way, and returns its cost."""
    pid = ways.testbed.description["controller"]["pid"] if name in LIVE else None
    if pid:
        forget_peak(pid)
    began = time.perf_counter()
    peak = getattr(ways, name)()
    return Cost(time.perf_counter() - began, peak or 0, megabytes(pid) if pid else 0)


def costs_at(size):
    """Returns the cost of each chosen way, by its name."""
    names = [name for name in TITLES if name in WAYS]
    if "load" not in names and LIVE.keys() & names:
        names.insert(len(OFFLINE.keys() & names), "load")
    costs = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        ways = Ways(size, Path(folder), stack)
        for name in names:
            costs[name] = measure(ways, name)
            print(f"{size:,} routes, {name}: {in_words(costs[name])}", file=sys.stderr, flush=True)
            if name == "load":
                ways.wait_until_settled()
    return costs


def in_words(cost):
    own, controllers = (f"{each:,.0f}" if each else "-" for each in cost[1:])
    return f"{cost.seconds:.2f} s, {own} / {controllers} MB"


def growth_in_words(smaller, larger):
    """Returns the factor of the time, and the greater of the two processes' factors of memory."""
    memory = max(new / old for old, new in zip(smaller[1:], larger[1:], strict=True) if old)
    return f"{larger.seconds / smaller.seconds:.1f}, {memory:.1f}"


def main():
    if unknown := set(WAYS) - TITLES.keys():
        sys.exit(f"WAYS: {', '.join(unknown)} is not among {', '.join(TITLES)}")
    print(f"on {TARGET.description}. Peak memory is of the command or the door / the controller.")
    columns = [costs_at(size) for size in SIZES]
    headings = ["way", *(f"{size:,} routes" for size in SIZES)]
    if len(SIZES) > 1:
        headings.append(f"growth from {SIZES[-2]:,}: time, memory")
    print(f"\n| {' | '.join(headings)} |\n|---|{'---:|' * (len(headings) - 1)}")
    for name in columns[0]:
        costs = [column[name] for column in columns]
        cells = [TITLES[name], *map(in_words, costs)]
        if len(SIZES) > 1:
            cells.append(growth_in_words(*costs[-2:]))
        print(f"| {' | '.join(cells)} |")
