"""Turns the arguments of STF's `add` and `setdefault` into table entries."""

import re

from finsy.proto import p4r

from p4delegate.model.match import Match, Range, RangeMatch
from p4delegate.model.rule import Action

_CALL = r"(?P<action>[^\s(]+)\s*\((?P<arguments>.*)\)"
_ADD = re.compile(rf"(?P<table>\S+) (?:(?P<priority>\d+) )?(?P<keys>(?:\S+:\S+ )*){_CALL}")
_SET_DEFAULT = re.compile(rf"(?P<table>\S+) {_CALL}")
_DIGIT_BITS = {"0x": 4, "0b": 1}


class ScriptError(Exception):
    """The script says something that cannot be put into P4Runtime."""


def table_entry(tables, text):
    """For example `routes 10 ipv4.dst:0x0a00**** forward(port:2)`."""
    parts, table, entry = _with_action(_ADD, tables, text)
    matches, ranges = [], []
    for key in parts["keys"].split():
        name, _, pattern = key.rpartition(":")
        field = _named(list(table.layout), re.sub(r"\$(\d+)", r"[\1]", name))
        if (field, "range") in table.fields.values():
            low, _, high = pattern.partition("->")
            ranges.append(Range(field, int(low, 0), int(high or low, 0)))
        else:
            matches.append(field.matching(*_value_and_mask(pattern, field)))
    match = Match(sum(each.value for each in matches), sum(each.mask for each in matches))
    priority = int(parts["priority"] or 0) + 1  # STF's start at 0
    table.fill_key(entry, RangeMatch.narrowing(match, ranges), priority * table.needs_priority)
    return entry


def default_entry(tables, text):
    _, table, entry = _with_action(_SET_DEFAULT, tables, text)
    entry.table_id, entry.is_default_action = table.id, True
    return entry


def _with_action(syntax, tables, text):
    parts = syntax.match(text)
    if parts is None:
        raise ScriptError(f"cannot read {text!r}")
    table = _named(tables, parts["table"])
    action = _named(list(table.actions.values()), parts["action"])
    given = dict(re.findall(r"([^\s:,]+)\s*:\s*([^\s,]+)", parts["arguments"]))
    if missing := [each.name for each in action.parameters if each.name not in given]:
        raise ScriptError(f"{action.name} needs {', '.join(missing)}")
    entry = p4r.TableEntry()
    arguments = tuple(int(given[each.name], 0) for each in action.parameters)
    table.fill_action(entry, Action(action.id, arguments))
    return parts, table, entry


def _named(items, name):
    """Scripts may leave out the start of a name."""
    found = [each for each in items if each.name == name]
    found = found or [each for each in items if each.name.endswith(f".{name}")]
    if len(found) != 1:
        raise ScriptError(f"{len(found)} names in the P4Info end in {name}")
    return found[0]


def _value_and_mask(pattern, field):
    full = field.full_mask
    if "&&&" in pattern:
        value, mask = pattern.split("&&&")
        return int(value, 0), int(mask, 0) & full
    if "/" in pattern:
        value, length = pattern.split("/")
        return int(value, 0), full & ~(full >> int(length))
    bits = _DIGIT_BITS.get(pattern[:2], 0)
    stars = [place for place, digit in enumerate(reversed(pattern)) if digit == "*"]
    ignored = sum((1 << bits) - 1 << bits * place for place in stars)
    return int(pattern.replace("*", "0"), 0), full & ~ignored
