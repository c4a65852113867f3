"""Table entries in the plain form that the proof works on."""

import functools
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.model.match import Match
from p4delegate.p4runtime.messages import canonical
from p4delegate.p4runtime.notation import format_action
from p4delegate.pipeline.answers import Answers, always_answers, meter_of
from p4delegate.pipeline.guards import Permit, permits_for
from p4delegate.pipeline.woven_table import WovenTable

Port = tuple[str, int]
AGGREGATE = "an aggregation rule"
_PORTS = 512


class Call(NamedTuple):
    action: str
    """In words, with its arguments; or `AGGREGATE`."""
    arguments: tuple[int, ...] = ()
    """Those of an aggregation rule; or what stands for a rule's direct meter."""

    def __str__(self) -> str:
        return self.action


NOTHING = Call("nothing")


class Row(NamedTuple):
    key: Match
    """Over the fields that applications see."""
    scope: Match
    call: Call
    """What it does to a packet of its own switch."""
    answer: Call | None = None
    """What it tells a guest, if anything."""


@dataclass(frozen=True, slots=True)
class Table:
    rows: list[Row]
    """In the order in which they win."""
    default: Call
    directory: Sequence[Row] = ()


@dataclass(frozen=True, slots=True)
class Network:
    tables: Mapping[str, Table]
    """One table, on all the switches that have it."""
    peers: Mapping[Port, Port]
    trusted: frozenset[Port]
    """The ports that accept a marked packet."""

    permits: Mapping[str, Container[Permit]] | None = None
    """By switch. None stands for all that there could be."""
    table_number: int = 0
    closed: Container[str] = ()
    """The switches whose gate lets none of their own packets pass."""

    def end_of_detour(self, home: str, aggregation: Call) -> str | None:
        """None if a marked packet would not get there, be answered, and be taken back."""
        (delegation, _, hops, route), switch, way_back = aggregation.arguments, home, list[int]()
        ports = [route // _PORTS**hop % _PORTS for hop in range(hops)]
        for port in ports:
            peer = self.peers.get((switch, port))
            if peer is None or not self.trusted >= {peer, (switch, port)}:
                return None
            switch, way_back = peer[0], [peer[1], *way_back]
        if not ports or switch not in self.tables:
            return None
        awaited, guest = permits_for(self.table_number, delegation, ports[0], way_back)
        held = self.permits
        return switch if held is None or (awaited in held[home] and guest in held[switch]) else None


def acknowledged_table(table: WovenTable, entries: Sequence[p4r.TableEntry]) -> Table:
    """Of entries with equal priority, the one listed first wins."""
    rules = [(table.parse_key(each), each) for each in entries if not each.is_default_action]
    rules.sort(key=lambda rule: -rule[0][1])
    rows = []
    for key, entry in rules:
        meter = (meter_of(*key),) if table.meters else ()
        rows.append(Row(key[0], Match(), _call(table, entry.action)._replace(arguments=meter)))
    return Table(rows, _default(table, entries))


def real_table(
    table: WovenTable, entries: Sequence[p4r.TableEntry], choices: Mapping[int, p4r.TableAction]
) -> Table:
    """`choices` are those of the switch whose rules are being proved."""
    answers, default = Answers(table.visible), _default(table, entries)

    def row(entry: p4r.TableEntry) -> Row:
        key, scope, schema = table.parse_real_key(entry)
        action = schema.parse_action(entry)
        name = schema.actions[action.id].name
        if name == table.prefix + "aggregate":
            return Row(key, scope, Call(AGGREGATE, action.arguments))
        if name == table.prefix + "take_default":
            return Row(key, scope, default)
        if not name.startswith(table.prefix):
            return Row(key, scope, _call(table, entry.action))
        answer, meant = answers.unpack(action.arguments[0]), p4r.TableEntry()
        if answer and table.visible.profile_id:
            meant.action.CopyFrom(choices.get(answer.arguments[0], meant.action))
        elif answer:
            table.fill_action(meant, answer)
        meter = answer.arguments[-1:] if answer and table.meters else ()
        call = _call(table, meant.action)._replace(arguments=meter)
        return Row(key, scope, call if always_answers(table.visible) else NOTHING, call)

    def rows(table_id: int) -> list[Row]:
        its = [each for each in entries if each.table_id == table_id]
        its.sort(key=lambda e: -(e.priority or sum(item.lpm.prefix_len for item in e.match)))
        return [*map(row, its)]

    directory = rows(table.regions.id) if table.lookup.has_directory else []
    return Table(rows(table.real.id), default, directory)


def choices_in(table: WovenTable, entries: Iterable[p4r.TableEntry]) -> dict[int, p4r.TableAction]:
    its = (each for each in entries if each.table_id == table.fallback.id and each.match)
    return {table.fallback.parse_key(each)[0].value: each.action for each in its}


def _call(table: WovenTable, action: p4r.TableAction) -> Call:
    return _described(table, action.SerializeToString())


@functools.lru_cache(1 << 16)
def _described(table: WovenTable, action: bytes) -> Call:
    return Call(format_action(table.visible, canonical(p4r.TableAction.FromString(action))))


def _default(table: WovenTable, entries: Iterable[p4r.TableEntry]) -> Call:
    return next((_call(table, each.action) for each in entries if each.is_default_action), NOTHING)
