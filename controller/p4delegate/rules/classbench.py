"""Reads ClassBench filter sets, for IPv4 or IPv6, and ClassBench-ng's OpenFlow form."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

from p4delegate.errors import InputError
from p4delegate.files import numbered_lines
from p4delegate.model.match import Field
from p4delegate.output import counted, warn
from p4delegate.p4runtime.notation import Pattern, parse_pattern, parse_value
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.model import (
    FileRule,
    RuleFile,
    at_line,
    checked_action,
    checked_key,
    has_action,
    parse_call,
)

MAX_ENTRIES = 1_000_000  # more than all of the Internet's routes
_MANY_ENTRIES = 200_000  # a few seconds
_CACHE_SIZE = 4096  # filters share far fewer protocols and ranges of ports
_PORTS = 1 << 16
_TCP = 6
PROTOCOLS_WITH_PORTS = _TCP, 17, 33, 132, 136  # TCP, UDP, DCCP, SCTP and UDP-Lite
_FILTER = re.compile(
    r"@(\S+)\s+(\S+)\s+(\d+\s*:\s*\d+)\s+(\d+\s*:\s*\d+)\s+(0x\w+/0x\w+)(?:\s+(0x\w+/0x\w+))?(\s.*)?",
    re.IGNORECASE,
)
_ANY = re.compile(r".*/(0x)?0+|0\s*:\s*65535", re.IGNORECASE)
_BEFORE_A_MASK = re.compile("/(?=0x)", re.IGNORECASE)
SOURCE = "src|source|saddr"
_DESTINATION = "dst|dest|daddr"
_OF_A_PORT = r"^(?=.*(port|l4|tcp|udp|sctp|tp_))"  # since a tunnel's `dst_id` has 16 bits too
_OTHER_HEADER = re.compile(r"inner|arp", re.IGNORECASE)
ROLES = {
    "in_port": (r"in(gress)?_?port", range(1, 33)),
    "dl_src": (SOURCE, [48]),
    "dl_dst": (_DESTINATION, [48]),
    "eth_type": (r"eth(er(net)?)?[_.]?type", [16]),
    "dl_vlan": (r"vlan_?id|vid|vlan$", [12, 16]),
    "dl_vlan_pcp": (r"pcp", [3]),
    "nw_tos": (r"tos|diffserv", [8]),
    "nw_proto": (r"proto|next_?h", [8]),
    "nw_src": (SOURCE, [32]),
    "nw_dst": (_DESTINATION, [32]),
    "ipv6_src": (SOURCE, [128]),
    "ipv6_dst": (_DESTINATION, [128]),
    "tp_src": (rf"{_OF_A_PORT}.*({SOURCE}|sport)", [16]),
    "tp_dst": (rf"{_OF_A_PORT}.*({_DESTINATION}|dport)", [16]),
    "tcp_flags": (r"(tcp|l4).*(flags|ctrl)|^flags$", [6, 8, 9, 12, 16]),
}
"""What a filter may test, in OpenFlow's words; and the name and width of a field for that."""
_OPTIONAL = "eth_type", "tcp_flags"


class Filter(NamedTuple):
    line: int
    tests: dict[str, str]
    needs: frozenset[str]
    """The roles that a table must have for it."""


@functools.lru_cache(_CACHE_SIZE)
def role_set(*roles: str) -> frozenset[str]:
    """Returns a set that all filters with these roles share, to save memory."""
    return frozenset(roles)


def read_filters(text: str, source: object) -> list[Filter]:
    """Returns a file's filters in its order, in which the first has the highest priority."""
    filters = []
    for number, written in numbered_lines(text, source):
        line = written.partition("#")[0].strip()
        if line:
            with at_line(source, number):
                filters.append((_classic if line.startswith("@") else _openflow)(number, line))
    return filters


def read_filter_set(
    text: str, source: object, tables: Sequence[TableSchema], call: str
) -> RuleFile:
    """Into the first table that has their fields. `call` is an action and its arguments."""
    filters = read_filters(text, source)
    file = RuleFile(source)
    table = table_for(filters, tables, call, source)
    with at_line(source):
        action, arguments = parse_call(table, call)
    fields = fields_by_role(table)
    total = _count_entries(filters, fields, source)
    if total > _MANY_ENTRIES:
        warn(
            [f"{source}: its {len(filters):,} filters make {total:,} entries, which takes a while"]
        )
    for rank, each in enumerate(counted("Rules", filters, len(filters))):
        place = f"line {each.line}"
        with at_line(source, each.line):
            may_be_dead = _has_ports_of_no_protocol(each)
            for patterns in matches_of(each, fields):
                match, priority = checked_key(table, patterns, len(filters) - rank)
                encoded = checked_action(table, action, arguments)
                rule = FileRule(place, table, match, priority, encoded, may_be_dead=may_be_dead)
                file.rules.append(rule)
    if count := sum("tcp_flags" in f.tests and not _flags(f, fields) for f in filters):
        file.warnings.append(
            f"{source}: {count} of {len(filters)} filters test flags that {table.alias} cannot"
            " match, so their rules are wider than the file says"
        )
    return file


def fields_by_role(table: TableSchema) -> dict[str, tuple[Field, str]]:
    """Returns the table's field, with its match kind, for each of the `ROLES` that it has."""
    return {
        role: (field, kind)
        for role, (name, widths) in ROLES.items()
        for field, kind in reversed(table.fields.values())
        if field.width in widths and re.search(name, field.name, re.IGNORECASE)
        if not _OTHER_HEADER.search(field.name)
    }


def matches_of(
    one: Filter, fields: Mapping[str, tuple[Field, str]]
) -> Iterator[dict[str, Pattern]]:
    choices = _choices(one, fields)
    return (dict(zip(choices, each, strict=True)) for each in product(*choices.values()))


def _has_ports_of_no_protocol(one: Filter) -> bool:
    """Returns whether it tests the ports of ICMP, say. ClassBench's generator draws such filters.

    They match no packet on any device, so reading them changes nothing.
    """
    protocol, mask = _pattern(one.tests.get("nw_proto", "*"), 8)
    has_ports = any(number & mask == protocol & mask for number in PROTOCOLS_WITH_PORTS)
    return not has_ports and not one.tests.keys().isdisjoint(("tp_src", "tp_dst"))


def _count_entries(
    filters: Sequence[Filter], fields: Mapping[str, tuple[Field, str]], source: object
) -> int:
    total = 0
    ports = {role: field for role, field in fields.items() if role.startswith("tp_")}
    for each in filters:
        with at_line(source, each.line):
            total += prod(map(len, _choices(each, ports).values()))
            if total > MAX_ENTRIES:
                raise ValueError(
                    f"by here, the port ranges have expanded to more than {MAX_ENTRIES:,} entries;"
                    " use a table that matches ports by range, or split the file"
                )
    return total


def _choices(one: Filter, fields: Mapping[str, tuple[Field, str]]) -> dict[str, Sequence[Pattern]]:
    """A port range takes several patterns, unless its field takes ranges."""
    choices: dict[str, Sequence[Pattern]] = {}
    for role, text in one.tests.items():
        if role not in fields:
            continue
        field, kind = fields[role]
        if role == "tcp_flags":
            choices |= {field.name: [flags]} if (flags := _flags(one, fields)) else {}
        elif role.startswith("tp_") and ":" in text:
            choices[field.name] = _port_patterns(text, kind)
        else:
            choices[field.name] = [_pattern(text, field.width)]
    return choices


@functools.lru_cache(_CACHE_SIZE)
def _port_patterns(text: str, kind: str) -> Sequence[Pattern]:
    """Returns the patterns for `low : high` in a field of this match kind."""
    low, high = (parse_value(each, 16) for each in text.split(":", 1))
    return [f"{low}..{high}"] if kind == "range" else [*_prefixes(low, high)]


def _classic(number: int, line: str) -> Filter:
    if not (found := _FILTER.fullmatch(line)):
        raise ValueError("expected @source destination low : high low : high protocol/mask")
    source, destination, *rest, surplus = found.groups()
    if surplus:
        raise ValueError(f"{surplus.strip()!r} follows the filter, and cannot be read; take it out")
    if (is_ipv6 := ":" in source) != (":" in destination):
        raise ValueError("one address is IPv4, and the other IPv6")
    addresses = ["ipv6_src", "ipv6_dst"] if is_ipv6 else ["nw_src", "nw_dst"]
    roles = [*addresses, "tp_src", "tp_dst", "nw_proto", "tcp_flags"]
    given = dict(zip(roles, [source, destination, *rest], strict=True))
    tests = {role: text for role, text in given.items() if text and not _is_any(text)}
    tests["eth_type"] = "0x86dd" if is_ipv6 else "0x0800"
    return Filter(number, tests, role_set(*{*addresses, *tests}.difference(_OPTIONAL)))


def _openflow(number: int, line: str) -> Filter:
    tests: dict[str, str] = {}
    for item in filter(str.strip, line.split(",")):
        name, _, value = (each.strip() for each in item.partition("="))
        role = {"dl_type": "eth_type"}.get(name.lower(), name.lower())
        if role not in ROLES or not value:
            raise ValueError(f"{item.strip()!r} is not NAME=VALUE for one of {', '.join(ROLES)}")
        if role in ("nw_src", "nw_dst") and ":" in value:
            role = role.replace("nw_", "ipv6_")
        if tests.setdefault(role, value) != value:
            raise ValueError(f"{name} is given twice")
    needs = role_set(*tests)
    if any(role.startswith(("nw_", "tp_", "ipv6_")) for role in tests):
        tests.setdefault("eth_type", "0x86dd" if any("ipv6" in r for r in tests) else "0x0800")
    return Filter(number, tests, needs)


def table_for(
    filters: Sequence[Filter],
    tables: Sequence[TableSchema],
    call: str,
    source: object,
    kind: str = "ClassBench filters",
) -> TableSchema:
    needs = set[str]().union(*{each.needs for each in filters})
    usable = [table for table in tables if table.needs_priority and not table.is_const]

    def unfitness(table: TableSchema) -> tuple[int, bool]:
        return len(needs - fields_by_role(table).keys()), not has_action(table, call)

    table = min(usable, key=unfitness, default=None)
    if table is None or (missing := sorted(needs - fields_by_role(table).keys())):
        kind = f"IPv6 {kind}" if "ipv6_src" in needs else kind
        lack = f"{table.alias} has no field for {', '.join(missing)}" if table else "none has them"
        raise InputError(
            f"{source}: these {kind} need a table with priorities and their fields, and {lack};"
            " run a program that has one, with --program"
        )
    return table


def _flags(one: Filter, fields: Mapping[str, tuple[Field, str]]) -> tuple[int, int] | None:
    """ClassBench has TCP's flags in the upper of two bytes. Other protocols use them otherwise."""
    if "tcp_flags" not in fields:
        return None
    (value, mask), width = _pattern(one.tests["tcp_flags"], 16), fields["tcp_flags"][0].width
    if width == 16:
        return value, mask
    is_tcp = _pattern(one.tests.get("nw_proto", "*"), 8) == (_TCP, 0xFF)
    return (value >> 8, mask >> 8) if is_tcp and not (mask & 0xFF or mask >> 8 + width) else None


def _is_any(text: str) -> bool:
    return _ANY.fullmatch(text) is not None


@functools.lru_cache(_CACHE_SIZE)
def _pattern(text: str, width: int) -> tuple[int, int]:
    return parse_pattern(_BEFORE_A_MASK.sub("&&&", text), width)


def _prefixes(low: int, high: int) -> Iterator[tuple[int, int]]:
    if low > high:
        raise ValueError(f"{low} : {high} is not a range of ports")
    while low <= high:
        size = min(low & -low or _PORTS, 1 << (high - low + 1).bit_length() - 1)
        yield low, _PORTS - size
        low += size
