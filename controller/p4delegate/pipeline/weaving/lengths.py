"""Keeps the `packet_length` that egress reads, across a detour that follows a copy of headers.

The switch adds to that length only where a header is made valid or invalid by name, and not in a
copy. A detour restores all validity by name. So the program counts what the switch has added, and
after a detour, headers that are never emitted make up the difference.

before   outer = inner;  inner.setInvalid();
after    outer = inner;  grown -= inner.isValid() ? 20 : 0;  inner.setInvalid();
"""

from p4delegate.pipeline.analysis.detours import RESIZING, Analysis
from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.model import FieldName
from p4delegate.pipeline.weaving.editor import Editor
from p4delegate.pipeline.weaving.statements import (
    Bits,
    When,
    assign,
    binary,
    bits_of,
    call,
    either,
    inside_an_expression,
    set_valid,
)


class Growth:
    """The bytes by which ingress has made the frame longer, in two's complement."""

    def __init__(self, editor: Editor, analysis: Analysis) -> None:
        self._headers, self._width = analysis.headers, analysis.growth_bits
        self.count = Bits(editor.variable("grown", self._width), self._width)
        self._lacking = editor.variable("lacking", self._width)
        self._fillers = [
            editor.header(f"filler_{1 << bit}", [["value", 8 << bit, False]])
            for bit in range(self._width)
        ]
        editor.rewrite_ingress(RESIZING, lambda each: [self._note(self.count.field, each, 1), each])

    def before_restoring(self) -> list[Json]:
        """Once the count itself is back."""
        return [assign(self._lacking, self.count.field)]

    def restoring(self, resizing: Json) -> list[Json]:
        return [self._note(self._lacking, resizing, -1), resizing]

    def after_restoring(self) -> list[When]:
        *positive, negative = self._fillers
        bodies = [[set_valid(each)] for each in positive]
        unnoticed = call("add_header_fast", {"type": "header", "value": negative})
        bodies.append([unnoticed, set_valid(negative, to=False)])
        return [When(bits_of(self._lacking, bit, 1), body) for bit, body in enumerate(bodies)]

    def _note(self, total: FieldName, resizing: Json, sign: int) -> Json:
        """Adds what the switch is about to add, times the sign."""
        (header,) = resizing["parameters"]
        name = next(
            each["value"]
            for each in bmv2_json.objects_in(header)
            if each.get("type") in ("header", "header_stack", "header_union_stack")
        )
        size = self._headers.size(self._headers.fields(name)[0][0])
        is_valid = {"op": "valid", "left": None, "right": inside_an_expression(header)}
        changes = (0, size) if resizing["op"] == "add_header" else (-size, 0)
        if_valid, if_not = (sign * each % (1 << self._width) for each in changes)
        change = either({"type": "expression", "value": is_valid}, if_valid, if_not)
        return assign(total, bits_of(binary(total, "+", change), 0, self._width))
