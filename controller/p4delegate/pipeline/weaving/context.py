"""Saves what ingress has done before a detour, and restores it afterwards.

before   a = 1;  t.apply();  b = a;
after    a = 1;  context = a;  (the detour; the parser runs again)  a = context;  b = a;
"""

from p4delegate.pipeline.analysis.detours import (
    CLONE,
    IN_PORT,
    INSTANCE_TYPE,
    REQUESTS,
    Analysis,
    Detour,
)
from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.model import VALID, FieldName
from p4delegate.pipeline.weaving.abridging import ParsedValues
from p4delegate.pipeline.weaving.clones import ArrivalPort
from p4delegate.pipeline.weaving.editor import Editor
from p4delegate.pipeline.weaving.lengths import Growth
from p4delegate.pipeline.weaving.skeleton import Skeleton
from p4delegate.pipeline.weaving.statements import (
    Bits,
    Value,
    When,
    assign,
    binary,
    call,
    either,
    in_parser,
    inside_an_expression,
    joined,
    set_valid,
    split,
)

_CANCELLED = CLONE, "generate_digest"  # a resubmit ends the others; no session and no list is 0


class Context:
    """From its lowest bits: what the pass inherited, our own notes, then changed fields."""

    def __init__(self, editor: Editor, skeleton: Skeleton, analysis: Analysis) -> None:
        self._editor, self._skeleton, self.headers = editor, skeleton, analysis.headers
        detours = analysis.detours.values()
        self.field = editor.variable("context", max([0, *(8 * d.context_bytes for d in detours)]))
        skeleton.keep([self.field])
        cloned = analysis.cloned if detours else None
        self.arrival = ArrivalPort(editor, cloned, self.headers) if cloned else None
        self.parsed = ParsedValues(editor, analysis)
        self._growth = Growth(editor, analysis) if detours and analysis.growth_bits else None
        self._inherited = [self._bits(field) for field in analysis.inherited if detours]
        self._inherited += [self.arrival.bits] if self.arrival else []
        self._first_values = {
            field: editor.variable(f"first_{number}", self._bits(field).width)
            for number, field in enumerate(analysis.overwritten if detours else ())
        }
        self._pending = {
            op: self._record(op) for op in REQUESTS if any(op in d.requests for d in detours)
        }

    def before_the_parser(self) -> list[Json]:
        operations = [in_parser(assign(copy, field)) for field, copy in self._first_values.items()]
        return operations + (self.arrival.before_the_parser() if self.arrival else [])

    def before_the_parser_resumes(self) -> list[Json]:
        return [in_parser(assign(*each)) for each in split(self.field, self._inherited)]

    def saving(self, detour: Detour) -> list[Json]:
        parts: list[tuple[Value, int]] = [(self._first(f), w) for f, w, _ in self._inherited]
        for field, width, _ in self._notes(detour) + self._changed(detour):
            origins = detour.origins.get(field)
            parts.append((self.parsed.index_of(field, origins) if origins else field, width))
        return [
            assign(self.field, joined(parts)),
            assign(self._skeleton.field("in_port"), self._first(IN_PORT)),
            assign(self._skeleton.field("instance_type"), self._first(INSTANCE_TYPE)),
            *(call(op, 0, 0) for op in detour.requests if op in _CANCELLED),
        ]

    def restoring(self, detour: Detour) -> list[Json | When]:
        notes, growth = self._notes(detour), self._growth
        skipped = sum(each.width for each in self._inherited)
        values = split(self.field, notes + self._changed(detour), skipped)
        body: list[Json | When] = [*self.parsed.taking()]
        body += [assign(*each) for each in values[: len(notes)]]
        body += growth.before_restoring() if growth else []
        for field, value in values[len(notes) :]:
            if origins := detour.origins.get(field):
                body.append(assign(field, self.parsed.value_at(value, field, origins)))
            elif field[1] != VALID:
                body.append(assign(field, value))
            else:
                body.append(When(value, self._resizing(set_valid(field[0]))))
                body.append(
                    When(binary(value, "^", 1), self._resizing(set_valid(field[0], to=False)))
                )
        body += growth.after_restoring() if growth else []
        for op in detour.requests:
            is_pending, *operands = self._pending[op]
            arguments: list[Value] = [each.field if each.width else 0 for each in operands]
            body.append(When(is_pending.field, [call(op, *arguments)]))
        return body

    def _resizing(self, statement: Json) -> list[Json]:
        return self._growth.restoring(statement) if self._growth else [statement]

    def _first(self, field: FieldName) -> FieldName:
        return self._first_values.get(field, field)

    def _bits(self, field: FieldName) -> Bits:
        return Bits(field, self.headers.widths[field] or 0, field in self.headers.signed)

    def _notes(self, detour: Detour) -> list[Bits]:
        pending = [each for op in detour.requests for each in self._pending[op] if each.width]
        return pending + ([self._growth.count] if self._growth else [])

    def _changed(self, detour: Detour) -> list[Bits]:
        indexes = {f: Bits(f, len(its).bit_length()) for f, its in detour.origins.items()}
        return [indexes.get(field) or self._bits(field) for field in detour.context]

    def _record(self, op: str) -> list[Bits]:
        """The switch keeps requests out of reach, so each action also notes its own in metadata.

        before    clone(5, list)
        after     clone(5, list); is_pending = 1; session = 5; field_list = list
        """
        widths = 1, *REQUESTS[op]
        fields = [Bits(self._editor.variable(f"{op}_{n}", w), w) for n, w in enumerate(widths)]
        is_pending, *operands = (each.field for each in fields)

        def with_notes(request: Json) -> list[Json]:
            values = [*map(inside_an_expression, request["parameters"])]
            if op == "truncate":  # the shortest counts
                is_longer = binary(operands[0], "<", values[0])
                stays = binary(binary(is_pending, "==", 1), "and", is_longer)
                values = [either(stays, operands[0], values[0])]
            return [request, *map(assign, operands, values), assign(is_pending, 1)]

        self._editor.rewrite_ingress([op], with_notes)
        return fields
