"""Saves what ingress has done before a detour, and restores it afterwards."""

from p4delegate.pipeline.analysis.detours import (
    CLONE,
    IN_PORT,
    INSTANCE_TYPE,
    REQUESTS,
    Analysis,
    Detour,
)
from p4delegate.pipeline.reading.bmv2_json import VALID, FieldName, Json
from p4delegate.pipeline.weaving.editor import Editor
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
    joined,
    parameter,
    set_valid,
    split,
)

_CANCELLED = CLONE, "generate_digest"  # a resubmit ends the others; no session and no list is 0


class Context:
    """From its lowest bits: what the pass inherited, pending requests, then changed fields."""

    def __init__(self, editor: Editor, skeleton: Skeleton, analysis: Analysis) -> None:
        self._editor, self._skeleton, self._analysis = editor, skeleton, analysis
        self.metadata, self.signed = analysis.headers.metadata, analysis.headers.signed
        detours = analysis.detours.values()
        self.field = editor.variable("context", max([0, *(8 * d.context_bytes for d in detours)]))
        skeleton.keep([self.field])
        self._inherited = [self._bits(field) for field in analysis.inherited if detours]
        self._first_values = {
            field: editor.variable(f"first_{number}", self._bits(field).width)
            for number, field in enumerate(analysis.overwritten if detours else ())
        }
        self._pending = {
            op: self._record(op) for op in REQUESTS if any(op in d.requests for d in detours)
        }

    def before_the_parser(self) -> list[Json]:
        return [in_parser(assign(copy, field)) for field, copy in self._first_values.items()]

    def before_the_parser_resumes(self) -> list[Json]:
        return [in_parser(assign(*each)) for each in split(self.field, self._inherited)]

    def saving(self, detour: Detour) -> list[Json]:
        parts = [(self._first(field), width) for field, width, _ in self._inherited]
        parts += [(field, width) for field, width, _ in self._changed(detour)]
        return [
            assign(self.field, joined(parts)),
            assign(self._skeleton.field("in_port"), self._first(IN_PORT)),
            assign(self._skeleton.field("instance_type"), self._first(INSTANCE_TYPE)),
            *(call(op, 0, 0) for op in detour.requests if op in _CANCELLED),
        ]

    def restoring(self, detour: Detour) -> list[Json | When]:
        body: list[Json | When] = []
        skipped = sum(each.width for each in self._inherited)
        for field, value in split(self.field, self._changed(detour), skipped):
            if field[1] == VALID:
                body.append(When(value, [set_valid(field[0])]))
                body.append(When(binary(value, "^", 1), [set_valid(field[0], to=False)]))
            else:
                body.append(assign(field, value))
        for op in detour.requests:
            is_pending, *operands = self._pending[op]
            values: list[Value] = [each.field if each.width else 0 for each in operands]
            body.append(When(is_pending.field, [call(op, *values)]))
        return body

    def _first(self, field: FieldName) -> FieldName:
        return self._first_values.get(field, field)

    def _bits(self, field: FieldName) -> Bits:
        headers = self._analysis.headers
        return Bits(field, headers.widths[field] or 0, field in headers.signed)

    def _changed(self, detour: Detour) -> list[Bits]:
        pending = [each for op in detour.requests for each in self._pending[op] if each.width]
        return [*pending, *map(self._bits, detour.context)]

    def _record(self, op: str) -> list[Bits]:
        """The switch keeps requests out of reach, so each action also notes its own in metadata.

        before    clone(5, list)
        after     clone(5, list); is_pending = 1; session = 5; field_list = list
        """
        widths = 1, *REQUESTS[op]
        fields = [Bits(self._editor.variable(f"{op}_{n}", w), w) for n, w in enumerate(widths)]
        is_pending, *operands = (each.field for each in fields)
        in_ingress = {n for table in self._editor.ingress["tables"] for n in table["action_ids"]}
        in_ingress |= {node["action_id"] for node in self._editor.ingress["action_calls"]}
        for action in (a for a in self._editor.json["actions"] if a["id"] in in_ingress):
            statements = action["primitives"]
            for index in reversed([n for n, each in enumerate(statements) if each["op"] == op]):
                values = [_unwrapped(each) for each in statements[index]["parameters"]]
                if op == "truncate":  # the shortest counts
                    stays = binary(
                        binary(is_pending, "==", 1), "and", binary(operands[0], "<", values[0])
                    )
                    values = [either(stays, operands[0], values[0])]
                notes = [*map(assign, operands, values), assign(is_pending, 1)]
                _insert(statements, index + 1, notes)
        return fields


def _unwrapped(operand: Json) -> Json:
    """A statement's operand, as it is written inside an expression."""
    if operand["type"] == "runtime_data":
        return parameter(operand["value"])
    inner: Json = operand["value"] if operand["type"] == "expression" else operand
    return inner


def _insert(statements: list[Json], index: int, more: list[Json]) -> None:
    for jump in (each for each in statements if each["op"].startswith("_jump")):
        if (target := int(jump["parameters"][-1]["value"], 16)) >= index:
            jump["parameters"][-1]["value"] = hex(target + len(more))
    statements[index:index] = more
