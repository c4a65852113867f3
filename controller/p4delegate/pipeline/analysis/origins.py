"""Finds the fields that a detour need not carry whole, since they can have only a few values."""

from collections.abc import Iterable

from p4delegate.pipeline.reading.model import VALID, FieldName, Headers, Source, Statement


def origins_after(
    statements: Iterable[Statement], headers: Headers
) -> dict[FieldName, list[Source]]:
    """For each field that is only ever copied to, what it may hold besides its own parsed value.

    A field in the result stands for its value as parsed, which the parser's second run gives again.

    statements   outer = inner;  a = 7;  b = outer.dst;  outer.ttl = outer.ttl - 1;
    origins      outer.dst: inner.dst     a: 7     b: outer.dst, inner.dst
    """
    known: dict[FieldName, dict[Source, None] | None] = {}

    def values_of(source: Source) -> dict[Source, None] | None:
        earlier = {} if isinstance(source, int) else known.get(source, {})
        return None if earlier is None else {source: None, **earlier}

    for statement in statements:
        changes = {}
        for field in statement.writes:
            source, before = statement.copies.get(field), known.get(field, {})
            new = (
                values_of(source) if _fits(source, field, headers) and source is not None else None
            )
            changes[field] = None if before is None or new is None else before | new
        known |= changes
    return {field: [s for s in its if s != field] for field, its in known.items() if its}


def _fits(source: Source | None, field: FieldName, headers: Headers) -> bool:
    """Whether the field equals the source afterwards."""
    width = headers.widths[field]
    if source is None or width is None or field[1] == VALID or field in headers.signed:
        return False
    if isinstance(source, int):
        return 0 <= source < 1 << width
    its_width = headers.widths[source]
    return source not in headers.signed and its_width is not None and its_width <= width
