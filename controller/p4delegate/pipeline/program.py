"""A program as applications see it, and as the switches run it."""

from __future__ import annotations

import functools
import hashlib
import json
from collections.abc import Mapping, Sequence

from finsy.proto import p4i, p4r

from p4delegate.config import BUILT_IN_CAPACITY, ProgramConfig
from p4delegate.errors import InputError
from p4delegate.p4runtime.messages import canonical, entry_in
from p4delegate.p4runtime.schema import table_schemas
from p4delegate.pipeline.analysis.detours import Analysis
from p4delegate.pipeline.guards import Guards
from p4delegate.pipeline.marker import table_numbers
from p4delegate.pipeline.reading.compiled import Compiled, read_config, source_folder
from p4delegate.pipeline.reading.defaults import initial_defaults
from p4delegate.pipeline.reading.validation import refusing_odd_shapes, validate
from p4delegate.pipeline.weaving import telemetry
from p4delegate.pipeline.weaving.hand_adopted import make_plain
from p4delegate.pipeline.weaving.skeleton import DEFAULT_CPU_PORT
from p4delegate.pipeline.weaving.weaver import WOVEN, weave
from p4delegate.pipeline.woven_table import WovenTable

_FLOWS_DEFAULT = 41757967  # the table under which journals of version 1 keep the default of `flows`


class Program:
    @refusing_odd_shapes("the JSON")
    def __init__(self, config: p4r.ForwardingPipelineConfig) -> None:
        """Raises `InputError`."""
        compiled = Compiled.of(config)
        if WOVEN in compiled.json.get("__meta__", ()):
            raise InputError("this program is woven already; give the one that p4c made")
        self._dead_tables = validate(compiled)
        self.former_ids = make_plain(compiled)
        """By the id of a table that used to hold another's default action, that other's."""
        self.p4info = p4i.P4Info.FromString(compiled.p4info.SerializeToString())
        """What applications see."""
        self.source = config
        self.encoded = config.SerializeToString(deterministic=True)
        self.schemas = table_schemas(self.p4info)
        self._with_ranges = {n: t.padding for n, t in self.schemas.items() if t.padding.has_ranges}
        self.default_capacity: int | None = None
        self.has_registers = bool(compiled.json["register_arrays"])
        self._initial_defaults = initial_defaults(compiled.json, self.schemas)
        self._plain_json = json.dumps(compiled.json)
        analysis, numbers = Analysis(compiled), table_numbers(self.schemas)
        self.reasons = analysis.reasons | dict.fromkeys(self._dead_tables, "p4c has removed it")
        """Why each of the tables that are passed through is, by name."""

        prefix = weave(compiled, analysis, DEFAULT_CPU_PORT)
        self._woven_p4info, self._woven_json = compiled.p4info, json.dumps(compiled.json)
        real = {table.name: table for table in table_schemas(compiled.p4info).values()}
        self.links_table, self.guards = real[prefix + "links"], Guards(real, prefix)
        ids = {each.name: each.id for each in _preambles(compiled.p4info)}
        self.traffic_counter, self.sample_meter, self.sample_digest = (
            ids[prefix + name] for name in (telemetry.COUNTER, telemetry.METER, telemetry.DIGEST)
        )
        own = {each.id for each in _preambles(self.p4info)}
        self.hidden_ids = {each.id for each in _preambles(compiled.p4info)} - own
        self.tables: dict[int, WovenTable] = {}
        """The delegated ones, by id."""
        for name, detour in analysis.detours.items():
            self.tables[detour.table.id] = WovenTable(
                f"{name}#{_digest(repr(_interface(self.p4info))):08x}",
                numbers[detour.table.id],
                detour.lookup,
                detour.added_bytes,
                self.schemas[detour.table.id],
                real[name],
                real.get(f"{prefix}directory.{name}", real[name]),
                real[f"{prefix}default.{name}"],
                prefix,
            )
        self.by_key = {table.key: table for table in self.tables.values()}

    @staticmethod
    @functools.cache
    def built_in() -> Program:
        folder = source_folder() / "compiled"
        program = Program(read_config(folder / "main.p4info.txt", folder / "main.json"))
        program.default_capacity = BUILT_IN_CAPACITY
        program.former_ids = dict.fromkeys([_FLOWS_DEFAULT], *program.tables)
        return program

    @staticmethod
    def load(files: ProgramConfig | None) -> Program:
        if files is None:
            return Program.built_in()
        config = read_config(files.p4info, files.device_config)
        try:
            return Program(config)
        except InputError as error:
            raise InputError(f"{files.device_config}: {error}") from None

    def capacities(self, capacity: int | None) -> dict[int, int]:
        """Of each delegated table, on a switch for which the user has given this, or none."""
        capacity = capacity or self.default_capacity
        return {number: capacity or table.visible.size for number, table in self.tables.items()}

    def for_switch(
        self, capacity: int | None = None, cpu_port: int = DEFAULT_CPU_PORT, *, is_open: bool = True
    ) -> p4r.ForwardingPipelineConfig:
        """The upper half of its cookie stands for all but the tables' sizes and the gate."""
        sizes, program = self.capacities(capacity), json.loads(self._woven_json)
        if cpu_port != DEFAULT_CPU_PORT:
            plain = Compiled(_resized(self.p4info, {}), program := json.loads(self._plain_json))
            weave(plain, Analysis(plain), cpu_port)
        if not is_open:
            self.guards.close_in(program)
        config = p4r.ForwardingPipelineConfig(p4info=_resized(self._woven_p4info, sizes))
        by_name = {self.schemas[number].name: size for number, size in sizes.items()}
        for table in (each for control in program["pipelines"] for each in control["tables"]):
            table["max_size"] = by_name.get(table["name"], table["max_size"])
        config.p4_device_config = json.dumps(program, separators=(",", ":")).encode()
        identity = f"{self._woven_json} {_interface(self._woven_p4info)} {cpu_port}"
        config.cookie.cookie = _digest(identity) << 32 | _digest(repr(sizes))
        return config

    def for_applications(self, sizes: Mapping[int, int]) -> p4i.P4Info:
        has_dead_tables = self._dead_tables and not self.former_ids
        return _resized(self.source.p4info if has_dead_tables else self.p4info, sizes)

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
        return (self._woven_json, _interface(self.p4info)) == (
            other._woven_json,
            _interface(other.p4info),
        )

    def is_described_by(self, p4info: p4i.P4Info) -> bool:
        """With or without the hidden parts."""
        known = self.p4info, self.source.p4info, self._woven_p4info
        return _interface(p4info) in map(_interface, known)


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "big")


def _resized(p4info: p4i.P4Info, sizes: Mapping[int, int]) -> p4i.P4Info:
    result = p4i.P4Info.FromString(p4info.SerializeToString())
    for table in result.tables:
        table.size = sizes.get(table.preamble.id, table.size)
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
