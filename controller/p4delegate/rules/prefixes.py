"""Turns prefixes into rules. `prefix_lists.py` and `routes.py` read them from files."""

import ipaddress
import re
import socket
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from p4delegate.errors import InputError
from p4delegate.files import whole_number
from p4delegate.model.match import Field, Match, RangeMatch
from p4delegate.output import counted
from p4delegate.p4runtime.notation import parse_value
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.classbench import SOURCE, fields_by_role
from p4delegate.rules.model import (
    FileRule,
    Filling,
    RuleFile,
    at_line,
    checked_call,
    checked_key,
    has_action,
    is_drop,
)
from p4delegate.rules.next_hops import NO_NEXT_HOP, NextHops

NO_NEXT_HOPS = "without --next-hops or --action, all routes drop"
MAX_PREFIXES = 2_000_000  # twice the Internet's routes; one IPv6 range may make 254


class _Family(NamedTuple):
    name: str
    number: socket.AddressFamily
    ether_type: int
    role: str


_FAMILIES = {
    32: _Family("IPv4", socket.AF_INET, 0x0800, "nw_dst"),
    128: _Family("IPv6", socket.AF_INET6, 0x86DD, "ipv6_dst"),
}
_ALL_ONES = 0xFFFF_FFFF


class Prefix(NamedTuple):
    """An IPv4 or IPv6 prefix, in an address of `width` bits."""

    value: int
    length: int
    width: int


class Listed(NamedTuple):
    """A prefix, and what its line says about its packets."""

    line: int
    prefix: Prefix
    discards: bool = False
    permits: bool = False
    next_hop: tuple[str, ...] = ()
    """Its names, the narrowest first."""


def parse_address(text: str) -> Prefix:
    """Returns the prefix that holds only this address. Raises `ValueError`."""
    value, width = _value_and_width(text)
    return Prefix(value, width, width)


def _value_and_width(address: str) -> tuple[int, int]:
    width = 128 if ":" in address else 32
    try:
        packed = socket.inet_pton(_FAMILIES[width].number, address)
    except (OSError, ValueError):
        raise ValueError(f"{address!r} is not a prefix, such as 192.0.2.0/24") from None
    return int.from_bytes(packed, "big"), width


def parse_prefix(text: str) -> Prefix:
    """Reads an address, with a length or a netmask after a slash. Raises `ValueError`."""
    address, has_length, written = text.partition("/")
    value, width = _value_and_width(address)
    length = whole_number(written) if has_length else width
    if "." in written and width == 32:
        length = netmask_length(written)
        if length is None or (length == 0 and value):
            raise ValueError(
                f"{written} is an inverse mask, or no mask at all; write a prefix length instead"
            )
    if length is None or length > width:
        raise ValueError(f"{text}: the prefix length must be from 0 to {width}")
    return Prefix(value >> width - length << width - length, length, width)


def netmask_length(text: str) -> int | None:
    """Returns the length of an IPv4 netmask, or None for any other address."""
    value, _, width = parse_address(text)
    open_bits = value ^ _ALL_ONES
    return value.bit_count() if width == 32 and not open_bits & open_bits + 1 else None


def parse_range(first: str, last: str) -> list[Prefix]:
    """Returns the fewest prefixes that make up a range of addresses. Raises `ValueError`."""
    low = parse_address(first)
    if last.isdecimal():
        raise ValueError(f"the range from {first} to {last} needs its last address in full")
    high = parse_address(last)
    if low.width != high.width:
        raise ValueError("one address is IPv4, and the other IPv6")
    if low.value > high.value:
        raise ValueError(f"{last} is below {first}, so this is no range")
    ends = ipaddress.ip_address(first), ipaddress.ip_address(last)
    networks = ipaddress.summarize_address_range(*ends)
    return [Prefix(int(each.network_address), each.prefixlen, low.width) for each in networks]


def add_prefixes(
    file: RuleFile,
    listed: Iterable[Listed],
    tables: Sequence[TableSchema],
    filling: Filling,
    unit: str = "line",
) -> None:
    """Adds a rule for each prefix, once. In a table with priorities, a longer one wins.

    `unit` is what the file's entries are counted in.
    """
    next_hops = NextHops(filling.next_hops, filling.switch) if filling.next_hops else None
    calls = [*(next_hops.calls() if next_hops else ()), filling.call]
    usual_call = next((call for call in calls if not is_drop(call)), filling.call)
    firsts = _without_repeats(listed, file.source, usual_call)
    name, constants = _parse_field_option(filling.field)
    makers: dict[int, _RuleMaker] = {}
    for width in {prefix.width for prefix in firsts}:
        if place := _place_for(width, tables, name, usual_call):
            with at_line(file.source):
                makers[width] = _RuleMaker(*place, constants)
    left_out = [each for each in firsts.values() if each.prefix.width not in makers]
    if left_out:
        family = _FAMILIES[left_out[0].prefix.width].name
        count = f"{file.source}: {unit} {left_out[0].line}: its {len(left_out):,} {family} prefixes"
        if name and makers:
            file.warnings.append(f"{count} are left out, since {name} is of another width")
        else:
            raise InputError(f"{count} {_lack_of_a_field(name, makers)}")
    for line, prefix, discards, permits, next_hop in counted("Rules", firsts.values(), len(firsts)):
        if maker := makers.get(prefix.width):
            try:
                call = "drop" if discards else filling.call
                if next_hops and (next_hop or permits) and not discards:
                    call = next_hops.call_for(next_hop or NO_NEXT_HOP, filling.action)
                file.rules.append(maker.rule(f"{unit} {line}", prefix, call))
            except ValueError as error:
                raise InputError(f"{file.source}: {unit} {line}: {error}") from None


def _without_repeats(listed: Iterable[Listed], source: object, call: str) -> dict[Prefix, Listed]:
    """Returns each prefix's first line. Refuses lines whose words `call` would go against."""
    firsts: dict[Prefix, Listed] = {}
    all_drop = is_drop(call)
    for count, each in enumerate(listed, 1):
        first = firsts.setdefault(each.prefix, each)
        if each.permits and all_drop:
            cause = "it lets its packets pass, and would drop them; say how with --action"
        elif first.discards != each.discards and not all_drop:
            cause = f"line {first.line} has the same prefix, and only one drops; take one out"
        elif count > MAX_PREFIXES:
            cause = f"by here there are more than {MAX_PREFIXES:,} prefixes; split the file"
        else:
            continue
        raise InputError(f"{source}: line {each.line}: {cause}")
    return firsts


def _parse_field_option(option: str | None) -> tuple[str | None, dict[str, str]]:
    """Splits `dst,vrf=0` into the field for the prefixes, and the values of other fields."""
    name = None
    constants = {}
    for item in (option or "").split(","):
        field, has_value, value = item.strip().partition("=")
        if has_value:
            constants[field] = value
        elif field and name:
            raise InputError(f"--field: prefixes go into one field, not {name} and {field}")
        elif field:
            name = field
    return name, constants


def _is_called(field: Field, name: str) -> bool:
    return f".{field.name}".endswith(f".{name}")


def _lack_of_a_field(name: str | None, makers: Mapping[int, "_RuleMaker"]) -> str:
    wanted = f"called {name}" if name else "for a destination of that width"
    way_out = "run a program that has one, with --program, or name a field with --field"
    for maker in makers.values():
        way_out = f"--field {maker.field.name} loads only the others"
    return f"can never match: no table has an LPM or ternary field {wanted}; {way_out}"


class _RuleMaker:
    """Makes the rules for one field of a table."""

    def __init__(self, table: TableSchema, field: Field, constants: Mapping[str, str]) -> None:
        """`constants` has values for other fields, and must have one for each that is exact."""
        self.field = field
        self._table = table
        values: dict[str, int] = {}
        if found := fields_by_role(table).get("eth_type"):
            values[found[0].name] = _FAMILIES[field.width].ether_type
        for name, text in constants.items():
            named = [each for each in table.layout if _is_called(each, name) and each != field]
            if len(named) != 1:
                raise ValueError(f"--field: {name} is not one other field of {table.alias}")
            values[named[0].name] = parse_value(text, named[0].width)
        for other, kind in table.fields.values():
            if kind == "exact" and other.name not in values:
                way_out = f"give it with --field {other.name}=VALUE"
                raise ValueError(f"{table.alias} needs a value for {other.name} too; {way_out}")
        self._rest, _ = checked_key(table, values, None)
        full = field.full_mask
        masks = (full ^ full >> length for length in range(field.width + 1))
        self._masks = [mask << field.shift | self._rest.mask for mask in masks]
        """The whole key's mask for each length of a prefix."""

    def rule(self, place: str, prefix: Prefix, call: str) -> FileRule:
        """Returns the rule for a prefix. Raises `ValueError` if the table lacks the action."""
        table = self._table
        value = prefix.value << self.field.shift | self._rest.value
        match = Match(value, self._masks[prefix.length])
        if self._rest.ranges:
            match = RangeMatch.narrowing(match, self._rest.ranges)
        priority = prefix.length + 1 if table.needs_priority else 0
        return FileRule(place, table, match, priority, checked_call(table, call))


def _place_for(
    width: int, tables: Sequence[TableSchema], name: str | None, call: str
) -> tuple[TableSchema, Field] | None:
    """Returns the field called `name`; or else a destination address, best in an LPM table."""
    places = []
    for table in (each for each in tables if not (each.is_const or each.profile_id)):
        destination = fields_by_role(table).get(_FAMILIES[width].role, [None])[0]
        for field, kind in table.fields.values():
            is_source = re.search(SOURCE, field.name, re.IGNORECASE)
            may_be_destination = field == destination or (kind == "lpm" and not is_source)
            is_wanted = _is_called(field, name) if name else may_be_destination
            if is_wanted and field.width == width and kind in ("lpm", "ternary"):
                unfitness = field != destination, not has_action(table, call), kind != "lpm"
                places.append(((*unfitness, len(table.fields)), table, field))
    return min(places, key=lambda place: place[0])[1:] if places else None
