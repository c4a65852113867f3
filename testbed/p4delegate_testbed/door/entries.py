"""Keys and actions, between Thrift's form and P4Runtime's."""

from collections.abc import Sequence
from typing import Any

from finsy.proto import p4r

from p4delegate.p4runtime.notation import Pattern
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.commands.translation import flipped, handle_of
from p4delegate.rules.model import make_entry, make_key
from p4delegate_testbed.door.device import Cause, find
from p4delegate_testbed.thrift.wire import API, NotServedError, RefusedError

_NO_RANK = -1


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


def describe_entry(table: TableSchema, entry: p4r.TableEntry, handle: int) -> Any:
    (match, priority), parts = table.parse_key(entry), []
    bounds = {each.field: each[1:] for each in match.ranges}
    for field, kind in table.fields.values():
        value, mask = (_bytes(each, field.width) for each in field.of(match))
        if kind == "exact":
            parts.append(API.Part(API.Kind.EXACT, exact=API.Exact(value)))
        elif kind == "lpm":
            parts.append(API.Part(API.Kind.LPM, lpm=API.Prefix(value, _number(mask).bit_count())))
        elif kind == "range":
            ends = (_bytes(each, field.width) for each in bounds.get(field, (0, field.full_mask)))
            parts.append(API.Part(API.Kind.RANGE, range=API.Range(*ends)))
        else:
            parts.append(API.Part(API.Kind.TERNARY, ternary=API.Ternary(value, mask)))
    ages = entry.idle_timeout_ns, entry.time_since_last_hit.elapsed_ns
    life = (
        API.Life(*(min(ns // 10**6, 2**31 - 1) for ns in ages)) if table.has_idle_timeout else None
    )
    options = API.Options(flipped(priority) if priority else _NO_RANK)
    return API.Entry(parts, options, handle, describe_target(table, entry.action), life)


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
