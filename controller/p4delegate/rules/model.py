"""What a file of rules holds, checked against a P4Info."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.errors import InputError
from p4delegate.model.rule import MAX_PRIORITY, Action
from p4delegate.p4runtime.notation import Pattern, Value, parse_match, parse_value
from p4delegate.p4runtime.schema import ActionSchema, TableSchema

# P4Info does not say what an action does, so an action that drops is known by its name.
_DROPS = re.compile(
    r"(_|(a|do|my|acl|mark_to)_?)?(drop|deny|discard|block|reject)(_?(packet|pkt|action|act))?",
    re.IGNORECASE,
)
_REMARK = re.compile(
    r"(_|//|\$|#\D).*|(\w+_)?(comment|note|remark|description|desc|reason|name|label|owner|author|ticket|date"
    r"|created|updated|modified)s?([_\d]\w*)?",
    re.IGNORECASE,
)


class OtherProgramError(InputError):
    """The file may be sound, but it is for another P4 program."""


class Filling(NamedTuple):
    """What the user supplies where a file's format leaves it open."""

    action: str | None = None
    """With its arguments, as in `forward 2`."""
    field: str | None = None
    """The field that prefixes go into, and values for exact fields, as in `dst,vrf=0`."""

    @property
    def call(self) -> str:
        return "drop" if self.action is None else self.action


class FileRule(NamedTuple):
    """A table entry, and the place in the file that it comes from."""

    place: str
    entry: p4r.TableEntry
    switch: str | None = None
    """If the file names one."""
    comment: str = ""
    has_priority: bool = True
    """False if the file gives none, so that the entry has the lowest."""
    may_be_dead: bool = False
    """Whether files of its kind rightly hold such a rule, even if no packet can match it."""


class FileEntity(NamedTuple):
    place: str
    entity: p4r.Entity


@dataclass(slots=True)
class RuleFile:
    source: object
    rules: list[FileRule] = field(default_factory=list)
    groups: list[p4r.MulticastGroupEntry] = field(default_factory=list)
    sessions: list[p4r.CloneSessionEntry] = field(default_factory=list)
    others: list[FileEntity] = field(default_factory=list)
    """Action profiles' members and groups; and values for meters, registers and counters."""
    warnings: list[str] = field(default_factory=list)


def is_remark(name: str) -> bool:
    """Returns whether a column or key of this name is only for people, and changes no rule."""
    return _REMARK.fullmatch(name) is not None


def is_drop(call: str) -> bool:
    """Returns whether the action in words such as `forward 2` is one that drops."""
    name = "".join(call.split()[:1]).rpartition(".")[2]
    return _DROPS.fullmatch(name) is not None


def find_action(table: TableSchema, name: str) -> ActionSchema:
    """Returns the action with this name or alias, in any letter case. Raises `ValueError`."""
    for action in table.actions.values():
        if name.strip().lower() in (action.name.lower(), action.alias.lower()):
            return action
    known = ", ".join(action.alias for action in table.actions.values())
    raise ValueError(f"{name!r} is none of the actions {known}")


def has_action(table: TableSchema, call: str) -> bool:
    """Returns whether the table has the action in words such as `forward 2`."""
    return _has_name(table, "".join(_in_own_words(table, call).split()[:1]))


def parse_call(table: TableSchema, call: str) -> tuple[ActionSchema, dict[str, str]]:
    """Returns the action and arguments in words such as `forward 2`. Raises `ValueError`."""
    name, *values = _in_own_words(table, call).split() or [""]
    try:
        action = find_action(table, name)
        names = [parameter.name for parameter in action.parameters]
        if len(names) != len(values):
            raise ValueError(f"{name} takes {', '.join(names) or 'nothing'}")
    except ValueError as error:
        raise ValueError(f"with the action {call!r}: {error}") from None
    return action, dict(zip(names, values, strict=True))


@contextlib.contextmanager
def at_line(source: object, number: int | None = None) -> Iterator[None]:
    """Gives a `ValueError` its place."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{source}: {f'line {number}: ' if number else ''}{error}") from None


def make_key(
    table: TableSchema, match: Mapping[str, Pattern], priority: Value | None
) -> p4r.TableEntry:
    """An entry without an action. Raises `ValueError`."""
    if not table.fields:
        way_out = 'set its default action: in JSON, with "default_action": true'
        raise ValueError(f"{table.alias} has no key, and so takes no entries; {way_out}")
    rank = _value("priority", 1 if priority is None else priority, MAX_PRIORITY.bit_length())
    if priority is not None and rank and not table.needs_priority and _has_prefixes(table):
        raise ValueError(f"in {table.alias} the longest prefix wins, so leave the priority out")
    entry = p4r.TableEntry()
    table.fill_checked_key(entry, parse_match(table.layout, match), rank * table.needs_priority)
    return entry


def make_entry(
    table: TableSchema,
    match: Mapping[str, Pattern] | None,
    priority: Value | None,
    action: ActionSchema,
    arguments: Mapping[str, Value],
) -> p4r.TableEntry:
    """With None for the match, the default entry. Raises `ValueError`."""
    default = p4r.TableEntry(table_id=table.id, is_default_action=True)
    entry = default if match is None else make_key(table, match, priority)
    names = [parameter.name for parameter in action.parameters]
    if set(arguments) != set(names):
        given = ", ".join(arguments) or "nothing"
        raise ValueError(f"{action.alias} takes {', '.join(names) or 'nothing'}, and has {given}")
    values = [_value(p.name, arguments[p.name], p.width) for p in action.parameters]
    table.fill_action(entry, Action(action.id, tuple(values)))
    return entry


def _has_prefixes(table: TableSchema) -> bool:
    return any(kind == "lpm" for _, kind in table.fields.values())


def _has_name(table: TableSchema, name: str) -> bool:
    actions = table.actions.values()
    return any(name.lower() in (each.name.lower(), each.alias.lower()) for each in actions)


def _in_own_words(table: TableSchema, call: str) -> str:
    """Replaces `drop` with the table's own action for that, such as `deny`, if it has just one."""
    if call != "drop" or _has_name(table, call):
        return call
    dropping = [a.name for a in table.actions.values() if is_drop(a.name) and not a.parameters]
    return dropping[0] if len(dropping) == 1 else call


def _value(name: str, value: Value, width: int) -> int:
    try:
        return parse_value(value, width)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
