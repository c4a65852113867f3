"""Carries a field as an index into the few values that it can have.

A header that was copied from another then takes a bit for each field, whatever its size.

leaving     index = outer.dst == parsed(inner.dst) ? 1 : 0
resuming    if (index == 1) { outer.dst = parsed(inner.dst); }
"""

from collections.abc import Sequence

from p4delegate.pipeline.analysis.detours import Analysis
from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.model import FieldName, Source
from p4delegate.pipeline.weaving.editor import Editor
from p4delegate.pipeline.weaving.statements import Value, assign, binary, either, value_or_0


class ParsedValues:
    """Copies of the fields that others may be copied from, as they were when ingress began."""

    def __init__(self, editor: Editor, analysis: Analysis) -> None:
        self._headers = analysis.headers
        sources = (s for d in analysis.detours.values() for its in d.origins.values() for s in its)
        fields = dict.fromkeys(each for each in sources if not isinstance(each, int))
        self._copies = {
            field: editor.variable(f"parsed_{number}", self._headers.widths[field] or 0)
            for number, field in enumerate(fields)
        }

    def taking(self) -> list[Json]:
        return [assign(copy, value_or_0(f, self._headers)) for f, copy in self._copies.items()]

    def index_of(self, field: FieldName, origins: Sequence[Source]) -> Value:
        """0 if it has none of those values, and so has its own."""
        index: Value = 0
        for number, each in enumerate(origins, start=1):
            index = either(binary(field, "==", self._value(each)), number, index)
        return index

    def value_at(self, index: Value, field: FieldName, origins: Sequence[Source]) -> Value:
        value: Value = field
        for number, each in enumerate(origins, start=1):
            value = either(binary(index, "==", number), self._value(each), value)
        return value

    def _value(self, source: Source) -> Source:
        return source if isinstance(source, int) else self._copies[source]
