"""For each table: what its detour carries, or why it can have none."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline import marker
from p4delegate.pipeline.analysis.clones import ARRIVAL_BITS, cloned_state, parses_by_port
from p4delegate.pipeline.analysis.control_flow import ControlFlow
from p4delegate.pipeline.analysis.effects import effects_of_any
from p4delegate.pipeline.analysis.origins import origins_after
from p4delegate.pipeline.analysis.shared_state import SharedState
from p4delegate.pipeline.answers import lookup_bytes
from p4delegate.pipeline.reading.model import (
    STANDARD,
    VALID,
    FieldName,
    Headers,
    Key,
    ProgramModel,
    Source,
    Statement,
)

IN_PORT, INSTANCE_TYPE = (STANDARD, "ingress_port"), (STANDARD, "instance_type")
LENGTH = STANDARD, "packet_length"
CLONE = "clone_ingress_pkt_to_egress"
REQUESTS = {
    CLONE: (16, 16),
    "generate_digest": (0, 16),
    "resubmit": (16,),
    "recirculate": (16,),
    "truncate": (32,),
}
"""What the switch carries out only after ingress, and the bits of each operand that matter."""
RESIZING = "add_header", "remove_header"
"""Only these change the length that egress is told."""
NOT_CHOSEN = "it is not among the tables to delegate"

_ABRIDGED_ABOVE = marker.MAX_BYTES  # since abridging costs every packet of the program some time
ARRIVAL_TIME = STANDARD, "ingress_global_timestamp"
_REPEATABLE = {
    *("assign", "assign_VL", "modify_field_with_hash_based_offset", *RESIZING, "push", "pop"),
    *("assign_header", "assign_union", "assign_header_stack", "assign_union_stack"),
    *("log_msg", "no_op", "assert", "assume", "mark_to_drop"),
}


@dataclass(frozen=True, slots=True)
class Detour:
    """What one table's packets carry to a remote switch and back."""

    table: TableSchema
    key: Mapping[int, Key]
    """By the id of the match field."""
    context: tuple[FieldName, ...]
    """What ingress may have changed before the table and may still need; validity bits first."""
    origins: Mapping[FieldName, Sequence[Source]]
    """The fields of the context that travel as an index into these."""
    requests: tuple[str, ...]
    """Those that may be pending."""
    context_bits: int
    stored: TableSchema
    """How its entries are stored. That differs from `table` if it is shared."""

    @property
    def lookup_bytes(self) -> int:
        return lookup_bytes(self.stored)

    @property
    def context_bytes(self) -> int:
        return (self.context_bits + 7) // 8

    @property
    def added_bytes(self) -> int:
        return marker.FIXED_BYTES + self.lookup_bytes + self.context_bytes


class Analysis:
    """All that the weaver has to know of a program."""

    def __init__(
        self,
        program: ProgramModel,
        tables: Iterable[TableSchema],
        named: Container[str] | None,
        shared: Mapping[str, TableSchema] = {},
    ) -> None:
        """`named` has the tables that the user has listed in `delegate`, if there is such a list.

        Naming a table also accepts that its detours may reorder access to registers and meters.
        `shared` has the schema of each shared table's entries, by name.
        """
        self._shared = shared
        self.headers, self._nodes = program.headers, program.ingress.nodes
        self._flow = ControlFlow(program.ingress)
        ingress, states = self._flow.all_effects(), program.parser.values()
        # Extracted headers do not count as written: no other pass inherits those.
        self._parser = effects_of_any(each for state in states for each in state.statements)
        parser_reads = self._parser.reads.union(*(state.reads for state in states))
        egress = ControlFlow(program.egress)
        afterwards = egress.all_effects().reads | program.read_by_the_switch
        self._live = self._flow.live(afterwards | {*self.headers.fields(STANDARD)})

        anywhere = parser_reads | ingress.reads | afterwards
        state = SharedState(self._flow, egress, reads_the_time=ARRIVAL_TIME in anywhere)
        preserved = (program.preserved | {ARRIVAL_TIME}) & anywhere
        self.inherited = sorted(
            f for f in preserved - {IN_PORT, INSTANCE_TYPE} if f[0] in self.headers.metadata
        )
        """What a pass may start with. The marker itself has the port and the instance type."""
        written = self._parser.writes | ingress.writes
        self.overwritten = sorted(written & {IN_PORT, INSTANCE_TYPE, *self.inherited})
        """Those of them whose first value has to be saved, for the parser's second run."""
        self.cloned = (
            cloned_state(program) if CLONE in ingress.ops and parses_by_port(program) else None
        )
        """Set if ingress clones have to be parsed under their frame's first port."""

        self.detours: dict[str, Detour] = {}
        self.reasons: dict[str, str] = {}
        """Why each of the other tables keeps its size."""
        by_name = {table.name: table for table in tables}
        chosen = by_name if named is None else named
        self._before = {
            n: self._flow.before(n) for n in by_name if n in chosen and n in self._nodes
        }
        self.growth_bits = _growth_bits(self._before.values(), self.headers) * (
            LENGTH in afterwards
        )
        """Of a count of the bytes that ingress has added to the frame. 0 if none is needed."""
        for name, table in by_name.items():
            if reason := next(self._obstacles(table, is_chosen=name in chosen), None):
                self.reasons[name] = reason
            elif named is None and (hazard := state.hazard(name)):
                self.reasons[name] = f'{hazard}; to accept that, name the table in "delegate"'
            elif (detour := self._detour(table)).added_bytes > marker.MAX_BYTES:
                self.reasons[name] = f"its detour would add {detour.added_bytes} bytes, too many"
            else:
                self.detours[name] = detour

    def _obstacles(self, table: TableSchema, *, is_chosen: bool) -> Iterator[str]:
        """Only the first is read, so each check may rely on those before it."""
        if (node := self._nodes.get(table.name)) is None:
            yield "it is in egress"
            return
        if table.is_const or node.has_entries:
            yield "it has constant entries"
        if not table.fields:
            yield "it has no key"
        if table.name not in self._flow.reached:
            yield "no packet gets to it"
        if not is_chosen:
            yield NOT_CHOSEN
        yield from _obstacles_in_the_key(table, node.key, self.headers)
        if effects := self._parser.ops - _REPEATABLE:
            yield f"the parser could not run twice, since it has {min(effects)}"
        if self.cloned and not {header for header, _ in self.cloned.kept} <= self.headers.metadata:
            yield "the parser goes by the port, and clones are given fields of headers"
        for field in (*self._context(table.name), *self.inherited):
            if self.headers.widths[field] is None:
                yield f"{'.'.join(field)} has a variable length, and may change before it"

    def _detour(self, table: TableSchema) -> Detour:
        before, context = self._before[table.name], self._context(table.name)
        widths = {field: self.headers.widths[field] or 0 for field in (*context, *self.inherited)}
        requests = tuple(op for op in REQUESTS if any(each.op == op for each in before))
        bits = sum(widths[field] for field in (*context, *self.inherited))
        bits += sum(1 + sum(REQUESTS[op]) for op in requests)
        bits += self.growth_bits + ARRIVAL_BITS * bool(self.cloned)
        key = dict(zip(table.fields, self._nodes[table.name].key, strict=True))
        detour = Detour(
            table, key, context, {}, requests, bits, self._shared.get(table.name, table)
        )
        if detour.added_bytes <= _ABRIDGED_ABOVE:
            return detour
        known = origins_after(before, self.headers)
        savings = {f: widths[f] - len(known[f]).bit_length() for f in context if f in known}
        origins = {field: known[field] for field, saving in savings.items() if saving > 0}
        return replace(
            detour, origins=origins, context_bits=bits - sum(map(savings.__getitem__, origins))
        )

    def _context(self, table: str) -> tuple[FieldName, ...]:
        written = effects_of_any(self._before[table]).writes
        # Egress's packet_length depends on every header's validity, emitted or not.
        fields = written & self._live[table] | {field for field in written if field[1] == VALID}
        fields -= {(header, VALID) for header in self.headers.metadata}
        return tuple(sorted(fields, key=lambda field: (field[1] != VALID, field)))


def _obstacles_in_the_key(
    table: TableSchema, key: Sequence[Key], headers: Headers
) -> Iterator[str]:
    for (field, kind), (source, mask) in zip(table.fields.values(), key, strict=True):
        bits = (1 << (headers.widths[source] or 0)) - 1
        if not field.width:
            yield f"{field.name} has no width in the P4Info, so BMv2 takes no entry for it"
        if (bits if mask is None else bits & mask) > field.full_mask:
            yield f"the switch matches more bits of {field.name} than its P4Info declares"
        if kind == "range" and mask is not None:
            yield f"{field.name} is matched by a range under a mask"


def _growth_bits(paths: Iterable[Sequence[Statement]], headers: Headers) -> int:
    """Egress's length follows from the headers' validity, unless something else has changed that.

    The count has a sign, and room for what restoring the validity bits adds to it.
    """
    most, is_needed = 0, False
    for statements in paths:
        changes = [(s.op, [h for h, field in s.writes if field == VALID]) for s in statements]
        is_needed |= any(
            op not in RESIZING or headers.rivals(header) for op, its in changes for header in its
        )
        sizes = (max(map(headers.size, its)) for op, its in changes if its and op in RESIZING)
        restored = {header for _, its in changes for header in its}
        most = max(most, sum(sizes) + sum(map(headers.size, restored)))
    return (most.bit_length() + 1) * is_needed
