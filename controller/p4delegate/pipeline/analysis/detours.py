"""For each table: what its detour carries, or why it can have none."""

from collections.abc import Iterator
from dataclasses import dataclass

from finsy.proto import p4i

from p4delegate.model.order import Lookup
from p4delegate.p4runtime.schema import TableSchema, table_schemas
from p4delegate.pipeline import marker
from p4delegate.pipeline.analysis.control_flow import ControlFlow
from p4delegate.pipeline.analysis.effects import EffectFinder, Effects, Fields
from p4delegate.pipeline.answers import lookup_bytes
from p4delegate.pipeline.reading import bmv2_json, primitives
from p4delegate.pipeline.reading.bmv2_json import STANDARD, VALID, FieldName, Json
from p4delegate.pipeline.reading.compiled import Compiled

IN_PORT, INSTANCE_TYPE = (STANDARD, "ingress_port"), (STANDARD, "instance_type")
CLONE = "clone_ingress_pkt_to_egress"
REQUESTS = {
    CLONE: (16, 16),
    "generate_digest": (0, 16),
    "resubmit": (16,),
    "recirculate": (16,),
    "truncate": (32,),
}
"""What the switch carries out only after ingress, and the bits of each operand that matter."""

_ARRIVAL_TIME = STANDARD, "ingress_global_timestamp"
_LENGTH = STANDARD, "packet_length"
_UNCOUNTED = {"assign_header", "copy_header", "assign_union", "add_header_fast", "push", "pop"}
_UNCOUNTED |= {"assign_header_stack", "assign_union_stack"}
_REPEATABLE = {
    "assign",
    "assign_VL",
    "add_header",
    "remove_header",
    "assign_header",
    "assign_union",
}
_REPEATABLE |= {"assign_header_stack", "assign_union_stack", "push", "pop", "log_msg", "no_op"}
_REPEATABLE |= {"modify_field_with_hash_based_offset", "assert", "assume"}


@dataclass(frozen=True, slots=True)
class Detour:
    table: TableSchema
    lookup: Lookup
    key: dict[int, tuple[FieldName, int]]
    """By the id of the match field: what it reads, and its width."""
    context: tuple[FieldName, ...]
    """What ingress may have changed before the table and may still need; validity bits first."""
    requests: tuple[str, ...]
    """Those that may be pending."""
    context_bits: int

    @property
    def lookup_bytes(self) -> int:
        return lookup_bytes(self.table)

    @property
    def context_bytes(self) -> int:
        return _bytes(self.context_bits)

    @property
    def added_bytes(self) -> int:
        return marker.FIXED_BYTES + self.lookup_bytes + self.context_bytes


class Analysis:
    def __init__(self, compiled: Compiled) -> None:
        program = self._program = compiled.json
        finder = self._finder = EffectFinder(program)
        self.headers = finder.headers
        ingress, egress = (ControlFlow(program, name, finder) for name in ("ingress", "egress"))
        self._ingress, self._egress = ingress.all_effects(), egress.all_effects()
        self._parser = self._parser_effects()
        self._has_packet_out = packet_out_bytes(compiled.p4info) > 0
        afterwards = self._egress.reads | self._read_by_the_switch()
        self._before = ingress.before()
        self._live = ingress.live(afterwards | {*self.headers.fields(STANDARD)})

        anywhere = self._parser.reads | self._ingress.reads | afterwards
        preserved = (self._in_lists_of("resubmit", "recirculate") | {_ARRIVAL_TIME}) & anywhere
        self.inherited = sorted(
            f for f in preserved - {IN_PORT, INSTANCE_TYPE} if f[0] in self.headers.metadata
        )
        """What a pass may start with. The marker itself has the port and the instance type."""
        written = self._parser.writes | self._ingress.writes
        self.overwritten = sorted(written & {IN_PORT, INSTANCE_TYPE, *self.inherited})
        """Those of them whose first value has to be saved, for the parser's second run."""

        self.detours: dict[str, Detour] = {}
        self.reasons: dict[str, str] = {}
        """Why each of the other tables is passed through."""
        specs = bmv2_json.nodes_of(bmv2_json.control(program, "ingress"))
        for table in table_schemas(compiled.p4info).values():
            if reason := next(self._obstacles(table, specs.get(table.name)), None):
                self.reasons[table.name] = reason
            elif (detour := self._detour(table, specs[table.name])).added_bytes > marker.MAX_BYTES:
                self.reasons[table.name] = (
                    f"its detour would add {detour.added_bytes} bytes, too many"
                )
            else:
                self.detours[table.name] = detour

    def _obstacles(self, table: TableSchema, spec: Json | None) -> Iterator[str]:
        """Only the first is read, so each check may rely on those before it."""
        if spec is None:
            yield "it is in egress"
            return
        if table.is_const or spec.get("entries"):
            yield "it has constant entries"
        if not table.fields:
            yield "it has no key"
        if spec.get("direct_meters"):
            yield "it has a direct meter"
        if table.name not in self._before:
            yield "no packet gets to it"
        for (field, _), key in zip(table.fields.values(), spec["key"], strict=True):
            if key.get("mask") or self.headers.widths[bmv2_json.key_field(key)] != field.width:
                yield f"the switch matches {field.name} under a mask, or with another width"
        actions = {each["id"]: each for each in self._program["actions"]}
        parameters = {actions[n]["name"]: actions[n]["runtime_data"] for n in spec["action_ids"]}
        for action in table.actions.values():
            widths = [each["bitwidth"] for each in parameters[action.name]]
            if widths != [each.width for each in action.parameters]:
                yield f"{action.name} takes a string, or a value that is translated"
        yield from self._obstacles_to_resuming(table)

    def _obstacles_to_resuming(self, table: TableSchema) -> Iterator[str]:
        if effects := self._parser.ops - _REPEATABLE:
            yield f"the parser could not run twice, since it has {min(effects)}"
        if CLONE in self._ingress.ops and self._parses_by_port():
            yield "the parser goes by the port, and a detoured packet's clone would have another"
        is_in_union = any(self.headers.rivals(header) for header, _ in self._context(table.name))
        if _LENGTH in self._egress.reads and (
            is_in_union or self._before[table.name].ops & _UNCOUNTED
        ):
            yield "egress reads packet_length, which misses the headers copied before this table"
        for field in (*self._context(table.name), *self.inherited):
            if self.headers.widths[field] is None:
                yield f"{'.'.join(field)} has a variable length, and may change before it"

    def _detour(self, table: TableSchema, spec: Json) -> Detour:
        kinds = {kind for _, kind in table.fields.values()}
        if table.needs_priority:
            lookup = Lookup.TERNARY if kinds == {"ternary"} else Lookup.RANKED
        else:
            lookup = Lookup.PREFIX if "lpm" in kinds else Lookup.EXACT
        pairs = zip(table.fields.items(), spec["key"], strict=True)
        key = {n: (bmv2_json.key_field(each), field.width) for (n, (field, _)), each in pairs}
        context = self._context(table.name)
        requests = tuple(op for op in REQUESTS if op in self._before[table.name].ops)
        bits = sum(self.headers.widths[field] or 0 for field in (*context, *self.inherited))
        bits += sum(1 + sum(REQUESTS[op]) for op in requests)
        return Detour(table, lookup, key, context, requests, bits)

    def _context(self, table: str) -> tuple[FieldName, ...]:
        fields = self._before[table].writes & self._live[table]
        # Egress's packet_length depends on every header's validity, emitted or not.
        fields |= {field for field in self._before[table].writes if field[1] == VALID}
        fields -= {(header, VALID) for header in self.headers.metadata}
        return tuple(sorted(fields, key=lambda field: (field[1] != VALID, field)))

    def _parser_effects(self) -> Effects:
        """Headers that it extracts do not count as written: no other pass inherits those."""
        states = self._program["parsers"][0]["parse_states"]
        operations = [each for state in states for each in state["parser_ops"]]
        statements = [each["parameters"][0] for each in operations if each["op"] == "primitive"]
        statements += [each | {"op": "assign"} for each in operations if each["op"] == "set"]
        return self._finder.of(statements)._replace(reads=self._finder.mentioned_in(states))

    def _parses_by_port(self) -> bool:
        """Telling the CPU port from the rest does not count."""
        states, finder = self._program["parsers"][0]["parse_states"], self._finder
        tainted = {IN_PORT}
        for operation in (each for state in states for each in state["parser_ops"]):
            if operation["op"] == "set" and tainted & finder.mentioned_in(
                operation["parameters"][1]
            ):
                tainted |= finder.mentioned_in(operation["parameters"][0])
        deciding = [s for s in states if tainted & finder.mentioned_in(s["transition_key"])]
        cases = sum(len(state["transitions"]) - 1 for state in deciding)
        return cases > self._has_packet_out

    def _read_by_the_switch(self) -> Fields:
        """After ingress: for clones, digests, further passes, checksums and the deparser."""
        program, deparser = self._program, self._program["deparsers"][0]
        calculations = {each["calculation"] for each in program["checksums"]}
        parts = [program[name] for name in ("learn_lists", "checksums")]
        parts += [each for each in program["calculations"] if each["name"] in calculations]
        emitted = [field for name in deparser["order"] for field in self.headers.fields(name)]
        fields = self._finder.mentioned_in([parts, deparser]) | {*emitted}
        fields |= self._in_lists_of(*primitives.WITH_A_FIELD_LIST)
        return fields | {(each["target"][0], each["target"][1]) for each in program["checksums"]}

    def _in_lists_of(self, *ops: str) -> Fields:
        """The last operand of each of these primitives names a field list."""
        ids = {
            int(each["parameters"][-1]["value"], 16)
            for action in self._program["actions"]
            for each in action["primitives"]
            if each["op"] in ops
        }
        return self._finder.mentioned_in(
            [e for e in self._program["field_lists"] if e["id"] in ids]
        )


def packet_out_bytes(p4info: p4i.P4Info) -> int:
    headers = [h for h in p4info.controller_packet_metadata if h.preamble.name == "packet_out"]
    return _bytes(sum(field.bitwidth for header in headers for field in header.metadata))


def _bytes(bits: int) -> int:
    return (bits + 7) // 8
