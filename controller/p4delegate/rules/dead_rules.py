"""Refuses the rules of a file that can never match.

A rule is dead if no packet gives the table a key that it matches, or if a rule with another action
wins for all its packets. That is an error, unless the file means it. So a rule below one of higher
priority gets a warning, if the file gives both priorities, and so do the rules that `rules dump`
or ClassBench's generator wrote. A rule that only repeats another's action is harmless, and passes.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from p4delegate.errors import InputError
from p4delegate.model.match import Field, Match, RangeMatch
from p4delegate.output import counted
from p4delegate.p4runtime.notation import format_fields
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.classbench import fields_by_role
from p4delegate.rules.containment import first_containers
from p4delegate.rules.model import FileRule, RuleFile
from p4delegate.rules.possible_keys import KeyKind, PossibleKeys

# IPv4, ARP, RARP, VLAN, MPLS and PPPoE: their hexadecimal digits also make a decimal number.
_ETHER_TYPES_WITHOUT_0X = 800, 806, 8035, 8100, 8847, 8848, 8863, 8864
_CACHE_SIZE = 4096  # the rules of a large file have far fewer masks


class _Rule(NamedTuple):
    written: FileRule
    match: Match
    priority: int


class _Finding(NamedTuple):
    rule: FileRule
    cause: str
    is_meant: bool = False


class _KindsOfMask:
    """Tells which kinds of key the matches with one mask can meet."""

    def __init__(self, kinds: list[KeyKind], mask: int, tests_headers: bool) -> None:
        self._kinds = kinds
        self._tests_headers = tests_headers
        self._tests = [(kind.keys.mask & mask, kind.keys.value & mask) for kind in kinds]
        self._known: dict[tuple[bool, ...], Match | None] = {}

    def shared_bits(self, match: Match) -> Match | None:
        """Returns what the keys that it can meet have in common, or None if it can meet none."""
        if match.ranges:
            return self._find(match)
        value = match.value
        overlaps = tuple([value & mask == wanted for mask, wanted in self._tests])
        if overlaps not in self._known:
            self._known[overlaps] = self._find(match)
        return self._known[overlaps]

    def _find(self, match: Match) -> Match | None:
        possible = [
            each.keys for each in self._kinds if _can_match(match, each, self._tests_headers)
        ]
        if not possible:
            return None
        value, mask = possible[0]
        for other in possible[1:]:
            mask &= other.mask & ~(other.value ^ value)
        return Match(value & mask, mask)


def refuse_dead_rules(file: RuleFile, keys: PossibleKeys, *, tests_headers: bool) -> None:
    """Raises `InputError` for the first dead rule, or adds a warning about those that are meant.

    With `tests_headers`, the file's fields are those of real headers and not the program's. So a
    rule is also wrong if it tests a field that the program leaves 0 for its packets.
    """
    by_table = defaultdict[tuple[str | None, int], list[FileRule]](list)
    for rule in file.rules:
        by_table[rule.switch, rule.table.id].append(rule)
    kinds = {number: keys.kinds(keys.tables[number]) for number in {n for _, n in by_table}}
    meant: dict[str, str] = {}
    for (_, number), rules in by_table.items():
        for finding in _findings(keys.tables[number], rules, kinds[number], tests_headers):
            if not (finding.is_meant or finding.rule.may_be_dead):
                raise InputError(f"{file.source}: {finding.rule.place}: {finding.cause}")
            meant.setdefault(finding.rule.place, finding.cause)
    if meant:
        place, cause = next(iter(meant.items()))
        others = f" ({len(meant) - 1:,} more cannot match either)" if len(meant) > 1 else ""
        file.warnings.append(f"{file.source}: {place}: {cause}{others}")


def _findings(
    table: TableSchema, written: Sequence[FileRule], kinds: list[KeyKind], tests_headers: bool
) -> Iterator[_Finding]:
    yield from _replaced(written)
    ether_type = fields_by_role(table).get("eth_type", [None])[0]
    for_mask = functools.lru_cache(_CACHE_SIZE)(
        lambda mask: _KindsOfMask(kinds, mask, tests_headers)
    )
    alive = []
    for each in counted("Keys", written, len(written)):
        if (match := each.match) is None:
            continue
        shared = for_mask(match.mask).shared_bits(match)
        if ether_type and (cause := _mistaken_ether_type(ether_type, match)):
            yield _Finding(each, cause)
        elif shared is None:
            yield _Finding(each, _why_no_packet(table, match, kinds, tests_headers))
        else:
            alive.append(_Rule(each, _narrowed(match, shared), each.priority))
    if table.needs_priority:
        yield from _hidden(alive)


def _replaced(rules: Sequence[FileRule]) -> Iterator[_Finding]:
    """Finds the rules whose entry a later rule with the same key gives another action."""
    by_key: dict[tuple[Match | None, int], FileRule] = {}
    for rule in rules:
        earlier = by_key.setdefault((rule.match, rule.priority), rule)
        if earlier.action != rule.action:
            cause = f"it can never match, since {rule.place} replaces it with another action"
            yield _Finding(earlier, f"{cause}; take one of them out")


def _can_match(match: Match, kind: KeyKind, tests_headers: bool) -> bool:
    if not match.overlaps(kind.keys) or (tests_headers and match.mask & kind.unset_bits):
        return False
    for field, low, high in match.ranges:
        value, mask = field.of(kind.keys)
        if mask == field.full_mask and not low <= value <= high:
            return False
    return True


def _narrowed(match: Match, shared: Match) -> Match:
    """Adds the bits that all of a rule's packets share: a rule for IPv4 has its EtherType."""
    narrow = Match(match.value | shared.value, match.mask | shared.mask)
    return RangeMatch.narrowing(narrow, match.ranges) if match.ranges else narrow


def _mistaken_ether_type(field: Field, match: Match) -> str | None:
    value, mask = field.of(match)
    if mask != field.full_mask or value not in _ETHER_TYPES_WITHOUT_0X:
        return None
    return f"{field.name}: decimal {value} is no EtherType; write 0x{value:04} for hexadecimal"


def _why_no_packet(
    table: TableSchema, match: Match, kinds: list[KeyKind], tests_headers: bool
) -> str:
    """Names the fewest fields that are in conflict, by leaving out all that can be left out."""
    texts = format_fields(table.layout, match)
    for field in table.layout:
        others = ~field.matching(0).mask
        ranges = [each for each in match.ranges if each.field != field]
        wider = RangeMatch.narrowing(Match(match.value & others, match.mask & others), ranges)
        if not any(_can_match(wider, kind, tests_headers) for kind in kinds):
            match = wider
            texts.pop(field.name, None)
    tests = " and ".join(f"{name}={text}" for name, text in texts.items())
    return (
        f"it can never match: the program finds {tests or 'a key'} in no packet that reaches"
        f" {table.alias}; take the rule out, or run a program that parses such packets"
    )


def _hidden(rules: list[_Rule]) -> Iterator[_Finding]:
    """Finds the rules that lie wholly within a rule that wins, and that has another action.

    Of two rules with one priority, the earlier wins.
    """
    if all(each.written.action == rules[0].written.action for each in rules):
        return
    rules = sorted(rules, key=lambda rule: -rule.priority)
    firsts = first_containers([rule.match for rule in rules])
    for rule, first in zip(rules, firsts, strict=True):
        if rules[first].written.action != rule.written.action:
            yield _hidden_by(rule, rules[first])


def _hidden_by(rule: _Rule, winner: _Rule) -> _Finding:
    is_tie = winner.priority == rule.priority
    reason = "comes first with the same priority" if is_tie else "outranks it"
    cause = f"it can never match, since {winner.written.place} covers it and {reason}"
    is_meant = rule.written.has_priority and not is_tie
    return _Finding(rule.written, f"{cause}; give it a priority that wins", is_meant)
