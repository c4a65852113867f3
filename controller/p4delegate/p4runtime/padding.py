"""What BMv2 makes of a key field's padding, where that is not what P4Runtime specifies.

BMv2 keeps each field in whole bytes, and two kinds of match see the bits that fill them up:

    a prefix counts from the top of the bytes     on 12 bits, 0x300/8 matches 0x300 to 0x3ff
    a range is "any" if it fills its own bytes    00..ff is refused, however wide the field;
                                                  on 9 bits, one left out reads back as 0..511
"""

from operator import attrgetter

from finsy.proto import p4r

from p4delegate.model.match import Field, Match, Range, RangeMatch
from p4delegate.p4runtime.status import invalid

Fields = dict[int, tuple[Field, str]]
"""By id, each with its match kind."""


class Padding:
    """Converts one table's keys between their written form and the packets that they match."""

    def __init__(self, fields: Fields) -> None:
        self._ranges = {n: field for n, (field, kind) in fields.items() if kind == "range"}
        self._prefixes = [field for field, kind in fields.values() if kind == "lpm" and _pad(field)]
        self.has_ranges = bool(self._ranges)
        self.shifts_prefixes = bool(self._prefixes)

    def matched(self, written: Match) -> Match:
        """A prefix that ends within the padding tests no bit, and yet is a key of its own.

        It is kept as a range: that of the padded values which it covers.
        """
        if not self._prefixes:
            return written
        (value, mask), ranges = written, [*written.ranges]
        for field in self._prefixes:
            length = field.of(written).mask.bit_count()
            mask = _with_prefix(mask, field, max(0, length - _pad(field)))
            if 0 < length <= _pad(field):
                ranges.append(Range(field, 0, (1 << field.width + _pad(field) - length) - 1))
        return RangeMatch.narrowing(Match(value, mask), ranges)

    def written(self, matched: Match) -> Match:
        if not self._prefixes:
            return matched
        (value, mask), ranges = matched, {each.field: each for each in matched.ranges}
        for field in self._prefixes:
            open_bits = field.width - field.of(matched).mask.bit_count()
            if field in ranges:
                open_bits = ranges.pop(field).high.bit_length()
            elif open_bits == field.width:
                continue
            mask = _with_prefix(mask, field, field.width + _pad(field) - open_bits)
        return RangeMatch.narrowing(Match(value, mask), ranges.values())

    def check_prefixes(self, written: Match) -> None:
        covered = self.matched(written).mask
        for field in self._prefixes:
            if field.of(Match(written.value & ~covered)).value:
                value, mask = field.of(written)
                raise invalid(
                    f"{field.name}: {value:#x}/{mask.bit_count()} has bits outside its prefix,"
                    f" which BMv2 counts from the top of {field.width + _pad(field)} bits"
                )

    def check_ranges(self, request: p4r.TableEntry) -> None:
        for item in request.match if self._ranges else ():
            if item.field_id in self._ranges and item.HasField("range") and _fills(item.range):
                raise invalid(
                    f"{self._ranges[item.field_id].name}: BMv2 takes a range that fills its bytes"
                    " for any value; leave it out, or put a zero byte before its upper end"
                )

    def spell_out(self, entry: p4r.TableEntry) -> None:
        """Adds the ranges that BMv2 reads back although they were left out."""
        given = {item.field_id for item in entry.match} if self._ranges else ()
        for number, field in self._ranges.items():
            if _pad(field) and number not in given:
                high = field.full_mask.to_bytes(field.width // 8 + 1, "big")
                entry.match.add(field_id=number, range=p4r.FieldMatch.Range(low=b"\0", high=high))
                entry.match.sort(key=attrgetter("field_id"))

    def leave_out(self, entry: p4r.TableEntry) -> None:
        """Removes the ranges that match any value, so that one key has one form."""
        for item in [each for each in entry.match if self._is_whole_range(each)]:
            entry.match.remove(item)

    def _is_whole_range(self, item: p4r.FieldMatch) -> bool:
        if (field := self._ranges.get(item.field_id)) is None:
            return False
        bounds = item.range
        return not any(bounds.low) and int.from_bytes(bounds.high, "big") == field.full_mask


def make_writable(entry: p4r.TableEntry) -> None:
    """BMv2 reads 0..255 back in the very form that it refuses."""
    for item in entry.match:
        if item.HasField("range") and _fills(item.range):
            item.range.high = b"\0" + item.range.high


def _fills(bounds: p4r.FieldMatch.Range) -> bool:
    size = len(bounds.low)
    return bounds.low == bytes(size) and bounds.high == b"\xff" * size


def _pad(field: Field) -> int:
    return -field.width % 8


def _with_prefix(mask: int, field: Field, length: int) -> int:
    prefix = field.full_mask ^ field.full_mask >> length
    return mask & ~field.matching(0).mask | prefix << field.shift
