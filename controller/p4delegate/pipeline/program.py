"""A program as applications see it, and as the switches run it."""

from __future__ import annotations

import base64
import functools
import hashlib
import json
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from finsy.proto import p4i, p4r
from google.protobuf.message import DecodeError

from p4delegate.config import (
    BUILT_IN_CAPACITY,
    NO_SHARING,
    GivenCapacity,
    ProgramConfig,
    Sharing,
    split_capacity,
)
from p4delegate.errors import InputError
from p4delegate.p4runtime.messages import canonical, entry_in
from p4delegate.p4runtime.schema import TableSchema, table_schemas
from p4delegate.pipeline.analysis.detours import Analysis, Detour
from p4delegate.pipeline.analysis.growth import growth_bytes
from p4delegate.pipeline.analysis.validity import unguarded_headers
from p4delegate.pipeline.answers import CELL_BITS
from p4delegate.pipeline.bill import Bill, bill_for
from p4delegate.pipeline.guards import Guards
from p4delegate.pipeline.link_ports import LinkPorts
from p4delegate.pipeline.marker import table_numbers
from p4delegate.pipeline.reading.compiled import Compiled, device_data, read_config, source_folder
from p4delegate.pipeline.reading.defaults import initial_defaults
from p4delegate.pipeline.reading.modelling import model_of
from p4delegate.pipeline.reading.positions import Positions
from p4delegate.pipeline.reading.validation import hand_adopted_table, refusing_odd_shapes, validate
from p4delegate.pipeline.seals import Seals
from p4delegate.pipeline.sharing import make_member, stored_schema, why_not_shared
from p4delegate.pipeline.weaving import helpers, telemetry
from p4delegate.pipeline.weaving.skeleton import DEFAULT_CPU_PORT
from p4delegate.pipeline.weaving.weaver import WOVEN, weave
from p4delegate.pipeline.woven_table import WovenTable

_VLAN_BYTES = 8  # two tags, as IEEE 802.1ad has them; an interface's MTU does not count tags
_CELLS_PER_SLOT = 2  # freed cells rest for a while, and a reload may add switches
_LEAST_CELLS = 1024
_MOST_SOURCE_BYTES = 256 << 20  # no gRPC message here is larger, so no pushed program is

Names = tuple[str, ...] | None


class Program:
    @refusing_odd_shapes("the JSON")
    def __init__(
        self,
        config: p4r.ForwardingPipelineConfig,
        delegate: Names = None,
        sharing: Sharing = NO_SHARING,
    ) -> None:
        """`delegate` names the tables to weave, if not all. Raises `InputError`."""
        compiled = Compiled.of(config)
        if WOVEN in compiled.json.get("__meta__", ()):
            raise InputError("this program is woven already; give the one that p4c made")
        if hand_adopted_table(compiled.p4info):
            raise InputError(
                "this program includes detour.p4; delete the lines that use it, give the table its"
                " own default action, and compile it again"
            )
        self._dead_objects = validate(compiled)
        self.p4info = p4i.P4Info.FromString(compiled.p4info.SerializeToString())
        """What applications see."""
        self.source = config
        self.encoded = config.SerializeToString(deterministic=True)
        self.schemas = table_schemas(self.p4info)
        self._with_ranges = {n: t.padding for n, t in self.schemas.items() if t.padding.has_ranges}
        self.default_capacity: int | None = None
        self.was_pushed = False
        """If so, switches keep a copy of it as it came, should the journal be lost."""
        self.has_registers = bool(compiled.json["register_arrays"])
        self._initial_defaults = initial_defaults(compiled.json, self.schemas)
        self._plain_json = json.dumps(compiled.json)
        self._model, numbers = model_of(compiled.json), table_numbers(self.schemas)
        self._growth_bytes = max(0, growth_bytes(self._model) - _packet_in_bytes(self.p4info))
        """The most by which the program can lengthen a frame that it sends to another switch."""
        named = None if delegate is None else {each.name for each in self.tables_named(*delegate)}
        self._sharing = sharing
        shared = (each for each in self.tables_named(*sharing.names) if each.fields)
        stored = {t.name: stored_schema(self.p4info, t) for t in shared if not why_not_shared(t)}
        analysis = Analysis(self._model, self.schemas.values(), named, stored)
        self._analysis = analysis
        self.reasons = analysis.reasons | dict.fromkeys(self._dead_objects, "p4c has removed it")
        """Why each of the tables that are passed through is, by name."""

        prefix = weave(compiled, analysis, DEFAULT_CPU_PORT)
        self._prefix = prefix
        self._woven_p4info, self._woven_json = compiled.p4info, json.dumps(compiled.json)
        real = {table.name: table for table in table_schemas(compiled.p4info).values()}
        self.link_ports = LinkPorts(real, prefix)
        self.guards = Guards(real, prefix)
        self.charge_table = real[prefix + "charge"]
        ids = {each.name: each.id for each in _preambles(compiled.p4info)}
        self.traffic_counter, self.sample_meter, self.sample_digest = (
            ids[prefix + name] for name in (telemetry.COUNTER, telemetry.METER, telemetry.DIGEST)
        )
        own = {each.id for each in _preambles(self.p4info)}
        self.hidden_ids = {each.id for each in _preambles(compiled.p4info)} - own
        self.tables: dict[int, WovenTable] = {}
        """The delegated ones, by id."""
        for name, detour in analysis.detours.items():
            directory, default, counters, meters = (
                helpers.helper_name(prefix, kind, name)
                for kind in (helpers.DIRECTORY, helpers.DEFAULT, helpers.COUNTERS, helpers.METERS)
            )
            self.tables[detour.table.id] = WovenTable(
                f"{name}#{_digest(repr(_interface(self.p4info))):08x}",
                numbers[detour.table.id],
                detour.added_bytes,
                self.schemas[detour.table.id],
                real[name],
                real[directory],
                real[default],
                prefix,
                ids[counters],
                ids.get(meters, 0),
                _masked_out(detour),
                detour.stored,
                real.get(helpers.helper_name(prefix, helpers.CLASSES, name)),
            )
        self.by_key = {table.key: table for table in self.tables.values()}

    @staticmethod
    @functools.cache
    def built_in(delegate: Names = None, sharing: Sharing = NO_SHARING) -> Program:
        folder = source_folder() / "compiled"
        program = Program(
            read_config(folder / "main.p4info.txt", folder / "main.json"), delegate, sharing
        )
        program.default_capacity = BUILT_IN_CAPACITY
        return program

    @staticmethod
    def load(
        files: ProgramConfig | None, delegate: Names = None, sharing: Sharing = NO_SHARING
    ) -> Program:
        if files is None:
            is_usual = delegate is None and sharing == NO_SHARING
            return Program.built_in() if is_usual else Program.built_in(delegate, sharing)
        config = read_config(files.p4info, files.device_config)
        try:
            return Program(config, delegate, sharing)
        except InputError as error:
            raise InputError(f"{files.device_config}: {error}") from None

    def tables_named(self, *names: str) -> list[TableSchema]:
        """A name may leave out the controls that its table is in."""
        endings = tuple(f".{name}" for name in names)
        tables = self.schemas.values()
        return [t for t in tables if t.alias in names or f".{t.name}".endswith(endings)]

    def unmet_choices(self, delegate: Names, setting: str = "delegate") -> list[str]:
        """In words: the names that mean no table here, or one that cannot be delegated."""
        notes = []
        for name in delegate or ():
            tables = self.tables_named(name)
            notes += [f"{setting}: the program has no table {name}"] * (not tables)
            notes += [
                f"{setting}: {each.name} keeps its size, since {self.reasons[each.name]}"
                for each in tables
                if each.name in self.reasons
            ]
        return notes

    def unmet_sharing(self) -> list[str]:
        """Says, for each table that was to be shared and is not, why."""
        return [
            f"share: {table.name} is not shared, since {reason}"
            for table in self.tables_named(*self._sharing.names)
            if (reason := self.reasons.get(table.name) or why_not_shared(table))
        ]

    def why_full(self, table: TableSchema) -> str:
        """For one that is not delegated."""
        cause = self.reasons[table.name]
        return f"{table.name} is full at {table.size} entries, and was not enlarged, since {cause}"

    @property
    def extra_link_bytes(self) -> int:
        """By how much a link's MTU must exceed the hosts' for this program's detours.

        A frame may have VLAN tags, and headers that an earlier switch has added, behind its marker.
        """
        marker = max((table.added_bytes for table in self.tables.values()), default=0)
        return _VLAN_BYTES + self._growth_bytes + marker

    def bill(self, reach: Sequence[GivenCapacity]) -> Bill:
        """Returns what weaving adds, on a switch that can reach others of these capacities."""
        sizes = self._sizes(None, reach)
        helper_ids = {
            number: [table.directory.id, table.fallback.id, table.counter_id, table.meter_id]
            + ([table.classes.id] if table.classes else [])
            for number, table in self.tables.items()
        }
        plain = _resized(self.p4info, sizes)
        return bill_for(plain, _resized(self._woven_p4info, sizes), helper_ids)

    def warnings(self) -> list[str]:
        """About what a detour may change, where P4 leaves the result open."""
        if not (self.tables and (headers := unguarded_headers(self._model))):
            return []
        return [
            f"the program may read {', '.join(headers)} while invalid. P4 leaves that undefined:"
            " BMv2 gives an earlier packet's values, and with detours they are other ones"
        ]

    def capacities(self, capacity: GivenCapacity) -> dict[int, int]:
        """Returns each delegated table's slots, by id. Of two names for one, the later counts."""
        usual, by_name = split_capacity(capacity)
        usual = usual or self.default_capacity
        named = {t.id: size for name, size in by_name.items() for t in self.tables_named(name)}
        return {n: named.get(n) or usual or table.visible.size for n, table in self.tables.items()}

    def unmet_capacities(self, capacities: Iterable[GivenCapacity]) -> list[str]:
        """Says which of the tables that capacities name are missing here, or keep their size."""
        names = {name: None for each in capacities for name in split_capacity(each)[1]}
        return self.unmet_choices(tuple(names), "capacity")

    def for_switch(
        self,
        capacity: GivenCapacity = None,
        cpu_port: int = DEFAULT_CPU_PORT,
        *,
        is_open: bool = True,
        seals: Seals | None = None,
        reach: Sequence[GivenCapacity] = (),
        member: int = 0,
    ) -> p4r.ForwardingPipelineConfig:
        """Returns the woven pipeline for one switch. Without `seals`, it has the placeholders.

        `reach` has the capacities of the other switches that its rules can be on.
        `member` is the switch's number in shared tables.
        The upper half of its cookie stands for all but the tables' sizes, the gate and the seals.
        """
        sizes = self._sizes(capacity, reach)
        program = json.loads(self._woven_json)
        if cpu_port != DEFAULT_CPU_PORT:
            plain = Compiled(_resized(self.p4info, {}), program := json.loads(self._plain_json))
            weave(plain, self._analysis, cpu_port)
        if not is_open:
            self.guards.close_in(program)
        if self.was_pushed:
            program["__meta__"][WOVEN]["source"] = base64.b64encode(
                zlib.compress(self.encoded)
            ).decode()
        config = p4r.ForwardingPipelineConfig(p4info=_resized(self._woven_p4info, sizes))
        if self._sharing.names:
            make_member(program, config.p4info, self._prefix, member)
        text = self._with_sizes(program, sizes).decode()
        config.p4_device_config = (seals.put_into(text, config.p4info) if seals else text).encode()
        identity = f"{self._woven_json} {_outline(self._woven_p4info)} {cpu_port}"
        config.cookie.cookie = _digest(identity) << 32 | _digest(repr(sizes))
        return config

    def unwoven(self, capacity: GivenCapacity) -> p4r.ForwardingPipelineConfig:
        """For a bare switch, with tables of the size that the delegated ones would have."""
        sizes = self.capacities(capacity)
        return p4r.ForwardingPipelineConfig(
            p4info=_resized(self.p4info, sizes),
            p4_device_config=self._with_sizes(json.loads(self._plain_json), sizes),
        )

    def for_applications(self, sizes: Mapping[int, int]) -> p4i.P4Info:
        return _resized(self.source.p4info if self._dead_objects else self.p4info, sizes)

    def in_full(self, default: p4r.Entity) -> p4r.Entity:
        """A default entry without an action stands for the one that the program starts with."""
        entry = default.table_entry
        return default if entry.HasField("action") else self._initial_defaults[entry.table_id]

    def normalise(self, *entities: p4r.Entity) -> None:
        """Leaves their ranges out where they match any value, so that one key has one form."""
        for entry in map(entry_in, entities) if self._with_ranges else ():
            if padding := self._with_ranges.get(entry.table_id):
                padding.leave_out(entry)

    def is_initial(self, entity: p4r.Entity) -> bool:
        """Whether it is a default entry or a meter, as a fresh pipeline has it."""
        if entity.table_entry.is_default_action:
            initial = self._initial_defaults[entity.table_entry.table_id]
            return canonical(self.in_full(entity)) == initial
        kind = entity.WhichOneof("entity") or ""
        return kind.endswith("meter_entry") and not getattr(entity, kind).HasField("config")

    def is_the_same(self, other: Program) -> bool:
        has_the_same_json = self._woven_json == other._woven_json
        return has_the_same_json and _outline(self.p4info) == _outline(other.p4info)

    def is_described_by(self, p4info: p4i.P4Info) -> bool:
        """With or without the hidden parts."""
        known = self.p4info, self.source.p4info, self._woven_p4info
        return _interface(p4info) in map(_interface, known)

    def _sizes(self, capacity: GivenCapacity, reach: Sequence[GivenCapacity]) -> dict[int, int]:
        """Returns the sizes of the delegated tables and of their arrays, by id."""
        sizes = self.capacities(capacity)
        others = [self.capacities(each) for each in reach]
        for number, table in self.tables.items():
            cells = 1 + sizes[number]  # cell 0 is nobody's, and each shortcut has one
            slots = sizes[number] + sum(each[number] for each in others)
            ample = min(max(_LEAST_CELLS, _CELLS_PER_SLOT * slots), 1 << CELL_BITS)
            if table.classes:
                sizes[table.classes.id] = self._sharing.classes or ample
                cells = min(1 + slots, ample)  # a member's shortcut may answer another's packets
            if table.counts_rules:
                cells = ample
            sizes |= dict.fromkeys(filter(None, (table.counter_id, table.meter_id)), cells)
        return sizes

    def _with_sizes(self, program: dict[str, Any], sizes: Mapping[int, int]) -> bytes:
        by_name = {
            each.name: sizes[each.id] for each in _preambles(self._woven_p4info) if each.id in sizes
        }
        for table in (each for control in program["pipelines"] for each in control["tables"]):
            table["max_size"] = by_name.get(table["name"], table["max_size"])
        for array in (*program["counter_arrays"], *program["meter_arrays"]):
            if array["name"] in by_name and not array["is_direct"]:
                array["size"] = by_name[array["name"]]
        self._positions.put_back(program)
        return json.dumps(program, separators=(",", ":")).encode()

    @functools.cached_property
    def _positions(self) -> Positions:
        return Positions(device_data(self.source))


def pushed_source(woven: p4r.ForwardingPipelineConfig) -> p4r.ForwardingPipelineConfig | None:
    """The program that an application has pushed, from what a switch runs."""
    try:
        source = json.loads(woven.p4_device_config)["__meta__"][WOVEN]["source"]
        unpacked = zlib.decompressobj().decompress(base64.b64decode(source), _MOST_SOURCE_BYTES)
        return p4r.ForwardingPipelineConfig.FromString(unpacked)
    except (LookupError, TypeError, ValueError, zlib.error, DecodeError):
        return None


def _packet_in_bytes(p4info: p4i.P4Info) -> int:
    headers = [h for h in p4info.controller_packet_metadata if h.preamble.name == "packet_in"]
    return sum(field.bitwidth for header in headers for field in header.metadata) // 8


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "big")


def _masked_out(detour: Detour) -> int:
    masks = ((detour.table.fields[n][0], key.mask) for n, key in detour.key.items())
    return sum(field.matching(0, field.full_mask & ~m).mask for field, m in masks if m is not None)


def _resized(p4info: p4i.P4Info, sizes: Mapping[int, int]) -> p4i.P4Info:
    result = p4i.P4Info.FromString(p4info.SerializeToString())
    sized: list[p4i.Table | p4i.Counter | p4i.Meter] = [*result.tables, *result.counters]
    sized += result.meters
    for each in sized:
        each.size = sizes.get(each.preamble.id, each.size)
    return result


def _preambles(p4info: p4i.P4Info) -> list[p4i.Preamble]:
    kinds = "tables", "actions", "counters", "direct_counters", "meters", "digests"
    return [item.preamble for kind in kinds for item in getattr(p4info, kind)]


def _interface(p4info: p4i.P4Info) -> Sequence[object]:
    """What clients depend on in its tables, without sizes, comments and annotations."""
    parameters = {a.preamble.id: [(p.id, p.bitwidth) for p in a.params] for a in p4info.actions}
    return sorted(
        (
            table.preamble.id,
            table.implementation_id,
            [(field.id, field.bitwidth, field.match_type) for field in table.match_fields],
            sorted((ref.id, ref.scope, parameters.get(ref.id)) for ref in table.action_refs),
        )
        for table in p4info.tables
    )


def _outline(p4info: p4i.P4Info) -> Sequence[object]:
    """All that a switch's behaviour depends on, but for its tables' sizes."""
    kinds = ["counters", "direct_counters", "meters", "direct_meters", "action_profiles"]
    kinds += ["digests", "registers", "value_sets"]
    packets = [
        (header.preamble.name, [(field.id, field.bitwidth) for field in header.metadata])
        for header in p4info.controller_packet_metadata
    ]
    return [
        _interface(p4info),
        sorted((t.preamble.id, t.idle_timeout_behavior, t.is_const_table) for t in p4info.tables),
        sorted((e.preamble.id, e.preamble.name) for kind in kinds for e in getattr(p4info, kind)),
        sorted(packets),
    ]
