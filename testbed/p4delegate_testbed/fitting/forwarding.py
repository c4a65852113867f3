"""Takes a user's packets through their own program, to learn which keys each table meets.

Each switch is the embedded switch, with the program as p4c made it and all of its rules in
unbounded tables. Delegation changes no packet's way, so this holds for every layout.
"""

from collections import deque
from collections.abc import Callable
from functools import partial

from finsy.proto import p4r

from p4delegate.errors import InputError
from p4delegate.model.fabric import Port
from p4delegate.model.match import Match
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.rules.transfer import updates_for
from p4delegate_testbed.fitting.demand import Demand
from p4delegate_testbed.fitting.workload import Workload
from p4delegate_testbed.packets.traffic_files import Flow, Traffic
from p4delegate_testbed.switch.dataplane.tables import Entry, Table
from p4delegate_testbed.switch.program_api import ProgramApi
from p4delegate_testbed.topology.model import Topology

_UNBOUNDED = 1 << 40
_MOST_VISITS = 256  # of switches, by one packet and its copies; no TTL allows a path more
_METERS = "meter_entry", "direct_meter_entry"


class _Switch:
    """One switch, which notes the keys that its delegated tables look up."""

    def __init__(self, program: Program, priority_queues: int) -> None:
        self._api = ProgramApi(program.unwoven(_UNBOUNDED))
        self._api.pipeline.priority_queues = priority_queues
        self._registers = {
            each.preamble.id: each.preamble.name for each in program.p4info.registers
        }
        self._keys: list[tuple[str, int]] = []
        for woven in program.tables.values():
            table = self._api.pipeline.resources.tables[woven.visible.name]
            vars(table)["look_up"] = partial(self._look_up, woven, table)

    def write(self, update: p4r.Update) -> None:
        """Leaves meters unset, since they would go by this machine's clock. Raises `P4Error`."""
        kind = update.entity.WhichOneof("entity")
        if kind == "register_entry":
            self._set_register(update.entity.register_entry)
        elif kind not in _METERS:
            try:
                self._api.write(update)
            except P4Error as error:
                if error.code is not Code.ALREADY_EXISTS:
                    raise
                self._api.write(messages.update(messages.MODIFY, update.entity))

    def process(
        self, port: int, frame: bytes
    ) -> tuple[list[tuple[str, int]], list[tuple[int, bytes]]]:
        """Returns each lookup's table and key, and the frames that leave, each with its port."""
        self._keys = []
        departures = self._api.pipeline.process(port, frame)
        self._api.pipeline.digests.clear()
        return self._keys, departures

    def _set_register(self, entry: p4r.RegisterEntry) -> None:
        cells = self._api.pipeline.registers.get(self._registers[entry.register_id], [])
        start = entry.index.index
        chosen = slice(start, start + 1) if entry.HasField("index") else slice(None)
        cells[chosen] = [int.from_bytes(entry.data.bitstring, "big")] * len(cells[chosen])

    def _look_up(self, woven: WovenTable, table: Table, key: int, length: int) -> Entry | None:
        fields = zip(woven.visible.layout, table.layout, strict=True)
        in_the_core = sum(placed.of(Match(key)).value << named.shift for named, placed in fields)
        self._keys.append((woven.key, in_the_core))
        return Table.look_up(table, key, length)


class Network:
    """All switches with their rules, and the links between them."""

    def __init__(self, workload: Workload, topology: Topology) -> None:
        """Raises `InputError` if the embedded switch cannot run a program."""
        self.warnings: list[str] = []
        self._switches = {}
        for name, program in workload.programs.items():
            try:
                self._switches[name] = _Switch(program, topology.switches[name].priority_queues)
            except P4Error as error:
                raise InputError(f"--traffic: {name}: {error.message}; try --zipf") from None
        self._peers: dict[Port, Port] = {}
        for link in workload.config.links or ():
            near, far = (Port(*end) for end in link.ports)
            self._peers |= {near: far, far: near}
        self._load(workload)

    def demand_of(self, files: list[Traffic], on_progress: Callable[[float], None]) -> Demand:
        """Sends one packet of each flow, in the order of their times. It stands for all of them."""
        rates = [(flow, flow.packets / each.duration_s) for each in files for flow in each.flows]
        rates.sort(key=lambda pair: pair[0].start_s)
        demand = Demand(fates=dict.fromkeys(("delivered", "dropped", "looping"), 0))
        for done, (flow, rate) in enumerate(rates):
            demand.packets_per_s += rate
            demand.fates[self._follow(flow, rate, demand)] += rate
            on_progress(done / len(rates))
        return demand

    def _load(self, workload: Workload) -> None:
        refused = []
        for default, file in workload.files:
            for switch, place, update in updates_for(file, self._switches, default):
                try:
                    self._switches[switch].write(update)
                except P4Error as error:
                    refused.append(f"{file.source}: {place}: {error.message}")
        if refused:
            self.warnings.append(
                f"the packets meet switches that lack {len(refused):,} entries, first {refused[0]}"
            )

    def _follow(self, flow: Flow, packets_per_s: float, demand: Demand) -> str:
        """Adds a flow's lookups and links to the demand, and returns its fate."""
        fate = "dropped"
        arrivals = deque([(Port(flow.entry.node, flow.entry.port or 0), flow.frame)])
        for _ in range(_MOST_VISITS):
            (switch, port), frame = arrivals.popleft()
            keys, departures = self._switches[switch].process(port, frame)
            for table, key in keys:
                demand.lookups[table, switch].add(key, packets_per_s, 8 * len(frame))
            for number, leaving in departures:
                if peer := self._peers.get(Port(switch, number)):
                    demand.link_bits_per_s[Port(switch, number)] += packets_per_s * 8 * len(leaving)
                    arrivals.append((peer, leaving))
                else:
                    fate = "delivered"
            if not arrivals:
                return fate
        return "looping"
