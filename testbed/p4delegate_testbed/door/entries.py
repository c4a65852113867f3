"""Keys and actions, between Thrift's form and P4Runtime's."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from finsy.proto import p4r

from p4delegate.model.match import Field, Match
from p4delegate.p4runtime.notation import Pattern
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.commands.translation import flipped, handle_of
from p4delegate.rules.model import make_entry, make_key
from p4delegate_testbed.door.device import Cause, find
from p4delegate_testbed.thrift.wire import API, NotServedError, RefusedError

Key = tuple[Match, int]
"""An entry's match and priority."""

_NO_RANK = -1


class Described(NamedTuple):
    """An entry on its way into Thrift's form. Its key is not yet, since that takes most memory."""

    key: Key
    target: Any
    life: Any


class EntryList:
    """A list of Thrift's entries that makes each one only as it is sent."""

    def __init__(
        self, table: TableSchema, entries: Sequence[Described], handles: Sequence[int]
    ) -> None:
        self._table = table
        self._entries = entries
        self._handles = handles

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Any]:
        return map(functools.partial(thrift_entry, self._table), self._entries, self._handles)


def parse_key(table: TableSchema, parts: Sequence[Any], options: Any) -> p4r.TableEntry:
    if not table.fields:
        raise RefusedError(Cause.NO_KEY)
    try:
        match = {
            field.name: _pattern(part) for field, part in zip(table.layout, parts, strict=True)
        }
        return make_key(table, match, flipped(options.rank or 0) if table.needs_priority else None)
    except ValueError:
        raise RefusedError(Cause.BAD_KEY) from None


def parse_action(table: TableSchema, name: str, data: Sequence[bytes]) -> p4r.TableAction:
    action = find(table.actions.values(), name, Cause.INVALID_ACTION)
    try:
        arguments = {p.name: _number(each) for p, each in zip(action.parameters, data, strict=True)}
        return make_entry(table, None, None, action, arguments).action
    except ValueError:
        raise RefusedError(Cause.BAD_ARGUMENTS) from None


def describe_entries(table: TableSchema, entries: Iterable[p4r.TableEntry]) -> list[Described]:
    """Entries that have the same action share its description."""
    targets = {}
    described = []
    for entry in entries:
        action = entry.action.SerializeToString()
        if action not in targets:
            targets[action] = describe_target(table, entry.action)
        life = _life(entry) if table.has_idle_timeout else None
        described.append(Described(table.parse_key(entry), targets[action], life))
    return described


def thrift_entry(table: TableSchema, entry: Described, handle: int) -> Any:
    """Returns an entry as BMv2's Thrift API gives it."""
    match, priority = entry.key
    parts = [_part(field, kind, match) for field, kind in table.fields.values()]
    options = API.Options(flipped(priority) if priority else _NO_RANK)
    return API.Entry(parts, options, handle, entry.target, entry.life)


def _part(field: Field, kind: str, match: Match) -> Any:
    """Returns what a match asks of one field."""
    value, mask = field.of(match)
    data = _bytes(value, field.width)
    if kind == "exact":
        return API.Part(API.Kind.EXACT, exact=API.Exact(data))
    if kind == "lpm":
        return API.Part(API.Kind.LPM, lpm=API.Prefix(data, mask.bit_count()))
    if kind == "range":
        bounds = next((r[1:] for r in match.ranges if r.field == field), (0, field.full_mask))
        return API.Part(API.Kind.RANGE, range=API.Range(*(_bytes(n, field.width) for n in bounds)))
    return API.Part(API.Kind.TERNARY, ternary=API.Ternary(data, _bytes(mask, field.width)))


def _life(entry: p4r.TableEntry) -> Any:
    ages = entry.idle_timeout_ns, entry.time_since_last_hit.elapsed_ns
    return API.Life(*(min(ns // 10**6, 2**31 - 1) for ns in ages))


def describe_target(table: TableSchema, target: p4r.TableAction) -> Any:
    if target.action_profile_member_id:
        return API.Target(API.Leads.MEMBER, member=handle_of(target.action_profile_member_id))
    if target.action_profile_group_id:
        return API.Target(API.Leads.GROUP, group=handle_of(target.action_profile_group_id))
    if target.HasField("action_profile_action_set"):
        raise NotServedError(f"{table.alias} has sets of actions, which only P4Runtime can show")
    if target.action.action_id not in table.actions:
        return API.Target(API.Leads.NOWHERE)
    return API.Target(API.Leads.ACTION, *describe_call(table, target.action))


def describe_call(table: TableSchema, call: p4r.Action) -> tuple[str, list[bytes]]:
    action = table.actions[call.action_id]
    pairs = zip(action.parse(call).arguments, action.parameters, strict=True)
    return action.name, [_bytes(value, parameter.width) for value, parameter in pairs]


def _pattern(part: Any) -> Pattern:
    if part.lpm:
        return f"{_number(part.lpm.value)}/{part.lpm.length}"
    if part.ternary:
        return _number(part.ternary.value), _number(part.ternary.mask)
    if part.range:
        return f"{_number(part.range.low)}..{_number(part.range.high)}"
    if not (part.exact or part.valid):
        raise ValueError("a part of the key is empty")
    return _number(part.exact.value) if part.exact else int(part.valid.value)


def _number(data: bytes) -> int:
    return int.from_bytes(data, "big")


def _bytes(number: int, width: int) -> bytes:
    return number.to_bytes((width + 7) // 8, "big")
