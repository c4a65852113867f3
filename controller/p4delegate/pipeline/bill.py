"""What weaving adds to a switch's memories. It is counted from the two P4Infos."""

from collections.abc import Container, Mapping
from operator import sub
from typing import NamedTuple

from finsy.proto import p4i

_HASHED = p4i.MatchField.EXACT, p4i.MatchField.LPM


class Cost(NamedTuple):
    """An amount of a switch's memories."""

    key_bits: int
    """The widths of keys, summed over the tables."""
    ternary_bits: int
    """Width times size, for the tables with a ternary, range or optional field."""
    entries: int
    counters: int
    meters: int


def cost_of(p4info: p4i.P4Info, tables: Container[int] | None = None) -> Cost:
    """Returns the cost of these tables and arrays, by id, or of the whole program."""
    chosen = [t for t in p4info.tables if tables is None or t.preamble.id in tables]
    widths = {t.preamble.id: sum(f.bitwidth for f in t.match_fields) for t in chosen}
    sizes = {t.preamble.id: t.size for t in chosen}
    ternary = (t for t in chosen if any(f.match_type not in _HASHED for f in t.match_fields))
    return Cost(
        sum(widths.values()),
        sum(widths[t.preamble.id] * t.size for t in ternary),
        sum(sizes.values()),
        sum(sizes.get(each.direct_table_id, 0) for each in p4info.direct_counters)
        + sum(
            each.size for each in p4info.counters if tables is None or each.preamble.id in tables
        ),
        sum(sizes.get(each.direct_table_id, 0) for each in p4info.direct_meters)
        + sum(each.size for each in p4info.meters if tables is None or each.preamble.id in tables),
    )


class Bill(NamedTuple):
    """The program's own cost, and what is added to it."""

    plain: Cost
    by_table: dict[int, Cost]
    """For each delegated table, with its helper tables and arrays. The key is the table's own."""
    total: Cost
    """With the tables and arrays that every woven program has. The keys are its own tables'."""


def bill_for(plain: p4i.P4Info, woven: p4i.P4Info, helpers: Mapping[int, list[int]]) -> Bill:
    """`helpers` has the ids of each delegated table's."""

    def added(before: Container[int] | None, after: Container[int] | None) -> Cost:
        return Cost(*map(sub, cost_of(woven, after), cost_of(plain, before)))

    by_table = {
        number: added([number], [number, *its])._replace(
            key_bits=added([number], [number]).key_bits
        )
        for number, its in helpers.items()
    }
    key_bits = sum(each.key_bits for each in by_table.values())
    return Bill(cost_of(plain), by_table, added(None, None)._replace(key_bits=key_bits))
