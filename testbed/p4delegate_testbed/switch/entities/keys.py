"""Converts between a table's key in the P4Info and in the program."""

from finsy.proto import p4r

from p4delegate.model.match import Field, Match, RangeMatch
from p4delegate.p4runtime.schema import TableSchema
from p4delegate_testbed.switch.dataplane.tables import Entry, Table


class Keys:
    """They differ where the program masks a field: the P4Info then has the slice's width."""

    def __init__(self, schema: TableSchema, table: Table) -> None:
        self._schema = schema
        self._key_mask = table.key_mask
        self._inward = dict(zip(schema.layout, table.layout, strict=True))
        self._outward = {inner: outer for outer, inner in self._inward.items()}
        self.can_be_written = all(_bytes(a) == _bytes(b) for a, b in self._inward.items())
        """BMv2 takes a value as it comes, so it needs as many bytes as the program's field."""
        self._are_alike = table.key_mask.bit_count() == table.layout.width and all(
            outer.width == inner.width for outer, inner in self._inward.items()
        )

    def parse(self, request: p4r.TableEntry) -> tuple[Match, int]:
        written, priority = self._schema.parse_request(request)
        match = self._schema.padding.matched(written)
        if not self._are_alike or match.ranges:
            match = _moved(match, self._inward, self._key_mask)
        return match, priority

    def describe(self, entry: Entry, target: p4r.TableEntry) -> None:
        match = entry.match
        if not self._are_alike or match.ranges:
            match = _moved(match, self._outward, -1)
        self._schema.fill_key(target, self._schema.padding.written(match), entry.priority)
        self._schema.padding.spell_out(target)
        for item in target.match if match.ranges else ():
            if item.HasField("range"):  # canonical, even where BMv2 would not take it so
                item.range.high = item.range.high.lstrip(b"\0") or b"\0"


def _bytes(field: Field) -> int:
    return (field.width + 7) // 8


def _moved(match: Match, places: dict[Field, Field], value_mask: int) -> Match:
    value = mask = 0
    for old, new in places.items():
        its_value, its_mask = old.of(match)
        its_mask = new.full_mask if its_mask == old.full_mask else its_mask & new.full_mask
        part = new.matching(its_value, its_mask)
        value, mask = value | part.value, mask | part.mask
    ranges = [each._replace(field=places[each.field]) for each in match.ranges]
    return RangeMatch.narrowing(Match(value & value_mask, mask), ranges)
