"""What a file of rules holds, checked against a P4Info."""

import contextlib
import functools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.errors import InputError
from p4delegate.model.match import Match
from p4delegate.model.rule import MAX_PRIORITY, Action
from p4delegate.p4runtime.notation import Pattern, Value, format_value, parse_match, parse_value
from p4delegate.p4runtime.schema import ActionSchema, TableSchema

_CACHE_SIZE = 4096  # the rules of a large file share far fewer masks and actions
_PRIORITY_BITS = MAX_PRIORITY.bit_length()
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
    next_hops: Path | None = None
    """The file with the action for each next hop. `action` is then for those that it lacks."""
    switch: str | None = None
    """The switch that the rules are for, if that is known. Next hops may depend on it."""

    @property
    def call(self) -> str:
        return "drop" if self.action is None else self.action


@dataclass(slots=True)
class FileRule:
    """A table entry, and the place in the file that it comes from.

    It holds no protobuf message, which would take a kilobyte, and be parsed again by each reader.
    """

    place: str
    table: TableSchema
    match: Match | None
    """None for the default entry."""
    priority: int
    action: bytes
    """A serialised entry that has only its action. Rules with one action share these bytes."""
    switch: str | None = None
    """If the file names one."""
    comment: str = ""
    has_priority: bool = True
    """False if the file gives none, so that the entry has the lowest."""
    may_be_dead: bool = False
    """Whether files of its kind rightly hold such a rule, even if no packet can match it."""
    idle_timeout_ns: int = 0

    @property
    def entry(self) -> p4r.TableEntry:
        """A new message for the rule. `EntryEncoder` is quicker for many rules."""
        entry = p4r.TableEntry.FromString(self.action)
        entry.idle_timeout_ns = self.idle_timeout_ns
        if self.match is None:
            entry.table_id = self.table.id
            entry.is_default_action = True
        else:
            self.table.fill_key(entry, self.match, self.priority)
        return entry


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


@functools.lru_cache(_CACHE_SIZE)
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


def checked_key(
    table: TableSchema, patterns: Mapping[str, Pattern], priority: Value | None
) -> tuple[Match, int]:
    """Returns the match and the priority that a person means. Raises `ValueError`."""
    if not table.fields:
        way_out = 'set its default action: in JSON, with "default_action": true'
        raise ValueError(f"{table.alias} has no key, and so takes no entries; {way_out}")
    rank = _value("priority", 1 if priority is None else priority, _PRIORITY_BITS)
    if priority is not None and rank and not table.needs_priority and _has_prefixes(table):
        raise ValueError(f"in {table.alias} the longest prefix wins, so leave the priority out")
    rank *= table.needs_priority
    match = parse_match(table.layout, patterns)
    if match.ranges or table.padding.has_ranges or table.padding.shifts_prefixes:
        return _as_the_table_has_it(table, match, rank)
    return Match(match.value, _checked_mask(table, match.mask, has_priority=rank > 0)), rank


def encode_action(action: p4r.TableAction) -> bytes:
    """Returns an action in the form that a `FileRule` has."""
    return p4r.TableEntry(action=action).SerializeToString()


@functools.lru_cache(_CACHE_SIZE)
def decode_action(action: bytes) -> p4r.TableAction:
    """Returns the action of a `FileRule` as a message, which is shared and must not be changed."""
    return p4r.TableEntry.FromString(action).action


@functools.lru_cache(_CACHE_SIZE)
def spelt_action(
    table: TableSchema, action: bytes, *, is_default: bool
) -> tuple[ActionSchema, Mapping[str, Value]]:
    """Returns the action of a `FileRule`, and its arguments as people write them."""
    entry = p4r.TableEntry(action=decode_action(action), is_default_action=is_default)
    parsed = table.parse_action(entry)
    schema = table.actions[parsed.id]
    pairs = zip(schema.parameters, parsed.arguments, strict=True)
    return schema, {each.name: format_value(value, each.width) for each, value in pairs}


def checked_action(
    table: TableSchema, action: ActionSchema, arguments: Mapping[str, Value]
) -> bytes:
    """Returns the action that a person means, as a `FileRule` has it. Raises `ValueError`."""
    return _checked_action(table, action.id, tuple(arguments.items()))


@functools.lru_cache(_CACHE_SIZE)
def checked_call(table: TableSchema, call: str) -> bytes:
    """Returns the action in words such as `forward 2`, as a `FileRule` has it."""
    return checked_action(table, *parse_call(table, call))


def make_rule(
    place: str,
    table: TableSchema,
    patterns: Mapping[str, Pattern] | None,
    priority: Value | None,
    action: ActionSchema,
    arguments: Mapping[str, Value],
) -> FileRule:
    """Returns a rule; with None for the patterns, the default entry. Raises `ValueError`."""
    match, rank = (None, 0) if patterns is None else checked_key(table, patterns, priority)
    return FileRule(place, table, match, rank, checked_action(table, action, arguments))


def make_key(
    table: TableSchema, patterns: Mapping[str, Pattern], priority: Value | None
) -> p4r.TableEntry:
    """Returns an entry without an action. Raises `ValueError`."""
    entry = p4r.TableEntry()
    table.fill_key(entry, *checked_key(table, patterns, priority))
    return entry


def make_entry(
    table: TableSchema,
    patterns: Mapping[str, Pattern] | None,
    priority: Value | None,
    action: ActionSchema,
    arguments: Mapping[str, Value],
) -> p4r.TableEntry:
    """Returns the message for what `make_rule` makes. Raises `ValueError`."""
    return make_rule("", table, patterns, priority, action, arguments).entry


def _as_the_table_has_it(table: TableSchema, match: Match, priority: int) -> tuple[Match, int]:
    entry = p4r.TableEntry()
    table.fill_checked_key(entry, match, priority)
    return table.parse_key(entry)


@functools.lru_cache(_CACHE_SIZE)
def _checked_mask(table: TableSchema, mask: int, *, has_priority: bool) -> int:
    """Without ranges and padding, the mask alone decides whether a table can take a match."""
    return _as_the_table_has_it(table, Match(0, mask), int(has_priority))[0].mask


@functools.lru_cache(_CACHE_SIZE)
def _checked_action(
    table: TableSchema, action_id: int, given: tuple[tuple[str, Value], ...]
) -> bytes:
    action = table.actions[action_id]
    arguments = dict(given)
    names = [parameter.name for parameter in action.parameters]
    if set(arguments) != set(names):
        words = ", ".join(arguments) or "nothing"
        raise ValueError(f"{action.alias} takes {', '.join(names) or 'nothing'}, and has {words}")
    values = [_value(p.name, arguments[p.name], p.width) for p in action.parameters]
    entry = p4r.TableEntry()
    table.fill_action(entry, Action(action.id, tuple(values)))
    return entry.SerializeToString()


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
