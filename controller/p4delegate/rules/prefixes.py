"""Reads prefixes: plain lists, and what `ip route` and `bgpdump -m` print."""

import contextlib
import ipaddress
import re
import socket
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.errors import InputError
from p4delegate.files import whole_number
from p4delegate.model.match import Field, Match
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.classbench import fields_by_role
from p4delegate.rules.model import (
    FileRule,
    Filling,
    RuleFile,
    at_line,
    has_action,
    make_entry,
    parse_call,
)


class _Family(NamedTuple):
    name: str
    number: socket.AddressFamily
    ether_type: int
    role: str


_FAMILIES = {
    32: _Family("IPv4", socket.AF_INET, 0x0800, "nw_dst"),
    128: _Family("IPv6", socket.AF_INET6, 0x86DD, "ipv6_dst"),
}
_COMMENT = re.compile(r"#|;|//|^\s*!")
_DISCARDING = "blackhole", "unreachable", "prohibit"
_OF_THE_HOST = "local", "broadcast", "multicast", "anycast", "throw", "nat"


class Prefix(NamedTuple):
    value: int
    length: int
    width: int


class Listed(NamedTuple):
    line: int
    prefix: Prefix
    discards: bool = False


def from_list(text: str, file: RuleFile) -> Iterator[Listed]:
    """A line's first word is a prefix, an address or a range. A heading may come first."""
    lines = [(n, _COMMENT.split(line, 1)[0]) for n, line in enumerate(text.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line.strip(' \t,"')]
    if lines and not re.search(r"\d\.\d|:", lines[0][1]):
        # A router's listing has further next hops on lines of their own, indented.
        has_next_hops = "next hop" in lines.pop(0)[1].lower()
        lines = [(n, line) for n, line in lines if not (has_next_hops and line[0].isspace())]
    for number, line in lines:
        words = line.replace(",", " ").replace('"', " ").replace("-", " - ").split()
        with at_line(file.source, number):
            if (
                words[1:2] == ["-"]
                and "/" not in words[0]
                and re.search("[.:]", "".join(words[2:3]))
            ):
                yield from (Listed(number, each) for each in _range(words[0], words[2]))
            else:
                has_mask = "/" not in words[0] and "".join(words[1:2]).startswith(("255.", "0."))
                yield Listed(number, parse_prefix("/".join(words[: 1 + has_mask])))


def from_ip_route(text: str, file: RuleFile) -> Iterator[Listed]:
    """The main table's routes. Indented lines only add next hops."""
    others = 0
    is_ipv6 = bool(re.search(r" pref (low|medium|high)", text)) and not re.search(r"\d\.\d", text)
    for number, line in enumerate(text.splitlines(), 1):
        words = _COMMENT.split(line, 1)[0].split()
        if not words or words[0] in ("nexthop", "cache"):
            continue
        kind = words.pop(0) if words[0] in ("unicast", *_DISCARDING, *_OF_THE_HOST) else ""
        if kind in _OF_THE_HOST or re.search(r" table (?!main\b)", line):
            others += 1
            continue
        target = "".join(words[:1])
        if target == "default":
            is_its_own = is_ipv6 or "pref" in words or re.search(r" via [0-9a-f]*:", line)
            target = "::/0" if is_its_own else "0.0.0.0/0"
        with at_line(file.source, number):
            yield Listed(number, parse_prefix(target), kind in _DISCARDING)
    if others:
        note = "routes are the host's own or in other tables than main, and are left out"
        file.warnings.append(f"{file.source}: {others} {note}")


def from_bgpdump(text: str, file: RuleFile) -> Iterator[Listed]:
    """The prefixes that some peer still announces at the end."""
    announced: dict[Prefix, tuple[int, set[str]]] = {}
    for number, line in enumerate(text.splitlines(), 1):
        cells = line.strip().split("|")
        if not line.strip() or line.startswith("#") or cells[2:3] == ["STATE"]:
            continue
        with at_line(file.source, number):
            if len(cells) < 6 or cells[2] not in ("A", "B", "W"):
                raise ValueError("expected TYPE|TIME|A, B or W|PEER|AS|PREFIX")
            peers = announced.setdefault(parse_prefix(cells[5]), (number, set()))[1]
        (peers.discard if cells[2] == "W" else peers.add)(cells[3])
    return (Listed(number, prefix) for prefix, (number, peers) in announced.items() if peers)


def parse_prefix(text: str) -> Prefix:
    address, has_length, written = text.partition("/")
    width = 128 if ":" in address else 32
    try:
        value = int.from_bytes(socket.inet_pton(_FAMILIES[width].number, address), "big")
        if "." in written:
            written = str(ipaddress.IPv4Network(f"0.0.0.0/{written}").prefixlen)
    except (OSError, ValueError):
        raise ValueError(f"{text!r} is not a prefix, such as 192.0.2.0/24") from None
    length = whole_number(written) if has_length else width
    if length is None or length > width:
        raise ValueError(f"{text}: the prefix length must be from 0 to {width}")
    return Prefix(value >> width - length << width - length, length, width)


def add_prefixes(
    file: RuleFile, listed: Iterable[Listed], tables: Sequence[TableSchema], filling: Filling
) -> None:
    """Each goes in once. In a table with priorities, a longer one gets a higher one."""
    firsts: dict[Prefix, Listed] = {}
    for each in listed:
        firsts.setdefault(each.prefix, each)
    counts, makers = Counter(prefix.width for prefix in firsts), dict[int, _EntryMaker]()
    for width, count in counts.items():
        if place := _place_for(width, tables, filling):
            with at_line(file.source):
                makers[width] = _EntryMaker(*place, filling.call)
            file.warnings += [f"{file.source}: {note}" for note in makers[width].notes]
            continue
        wanted = f"called {filling.field}" if filling.field else "of that width"
        lack = f"no table has an LPM or ternary field {wanted}"
        file.warnings.append(
            f"{file.source}: its {count:,} {_FAMILIES[width].name} prefixes are left out: {lack}"
        )
    if counts and not makers:
        raise InputError(f"{file.warnings[-1]}; run a program that has one, with --program")
    for line, prefix, discards in firsts.values():
        if maker := makers.get(prefix.width):
            file.rules.append(FileRule(f"line {line}", maker.entry(prefix, discards)))


class _EntryMaker:
    def __init__(self, table: TableSchema, field: Field, call: str) -> None:
        self._table, self._field = table, field
        self._action, self._discarding = (
            make_entry(table, None, None, *parse_call(table, each)).action
            for each in (call, "drop" if has_action(table, "drop") else call)
        )
        self._rest = Match(0, table.exact_bits)
        exact = [each.name for each, kind in table.fields.values() if kind == "exact"]
        if found := fields_by_role(table).get("eth_type"):
            value, mask = found[0].matching(_FAMILIES[field.width].ether_type)
            self._rest = Match(value, mask | table.exact_bits)
            exact = [name for name in exact if name != found[0].name]
        self.notes = [f"{table.alias} needs {name} too, which is taken as 0" for name in exact]

    def entry(self, prefix: Prefix, discards: bool) -> p4r.TableEntry:
        field, entry = (
            self._field,
            p4r.TableEntry(action=self._discarding if discards else self._action),
        )
        value, mask = field.matching(
            prefix.value, field.full_mask ^ field.full_mask >> prefix.length
        )
        match = Match(value | self._rest.value, mask | self._rest.mask)
        self._table.fill_key(entry, match, (prefix.length + 1) * self._table.needs_priority)
        return entry


def _place_for(
    width: int, tables: Sequence[TableSchema], filling: Filling
) -> tuple[TableSchema, Field] | None:
    """The field that the user names; else a destination address, in an LPM table if one has it."""
    places = []
    for table in (each for each in tables if not (each.is_const or each.profile_id)):
        destination = fields_by_role(table).get(_FAMILIES[width].role, [None])[0]
        for field, kind in table.fields.values():
            is_named = f".{field.name}".endswith(f".{filling.field}")
            is_wanted = is_named if filling.field else field == destination or kind == "lpm"
            if is_wanted and field.width == width and kind in ("lpm", "ternary"):
                unfitness = field != destination, not has_action(table, filling.call), kind != "lpm"
                places.append(((*unfitness, len(table.fields)), table, field))
    return min(places, key=lambda place: place[0])[1:] if places else None


def _range(first: str, last: str) -> Iterator[Prefix]:
    with contextlib.suppress(TypeError):
        low, high = ipaddress.ip_address(first), ipaddress.ip_address(last)
        for network in ipaddress.summarize_address_range(low, high):
            yield parse_prefix(str(network))
        return
    raise ValueError("one address is IPv4, and the other IPv6")
