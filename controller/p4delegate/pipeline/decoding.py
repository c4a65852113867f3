"""Tells what a real table's entries are, in the core's terms."""

import functools

from finsy.proto import p4r

from p4delegate.model.cover import Cover
from p4delegate.model.fabric import Fabric, Route, lost_route
from p4delegate.model.rule import HIGHEST_RANK, Action, Rule
from p4delegate.model.writes import HOME_SCOPE, AggregationRule, Detour, Stray
from p4delegate.p4runtime import wire
from p4delegate.p4runtime.messages import key_alone
from p4delegate.p4runtime.padding import make_writable
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.answers import Answers
from p4delegate.pipeline.encoding import encoder_for
from p4delegate.pipeline.marker import decode_route
from p4delegate.pipeline.tags import FIELD_BYTES, Tag
from p4delegate.pipeline.woven_table import WovenTable

UNKNOWN = "(unknown)"
"""Stands for the remote switch of an aggregation rule whose ports lead to none that is known."""


class EntryDecoder:
    """Decodes the entries of one table. What the controller would not write is a `Stray`."""

    def __init__(self, table: WovenTable) -> None:
        self._table = table
        self._answers = Answers(table.stored)
        self._actions = Answers(table.visible)
        self._encoder = encoder_for(table)
        self._has_priorities = table.real.needs_priority

    def rule(self, switch: str, encoded: bytes, tag: Tag, expected: Rule | None) -> Rule | Stray:
        """Returns the rule or the shortcut that an entry stands for, with the entry's rank.

        `expected` is the rule that the tag names. If the entry is that one's, byte for byte, it
        need not be parsed, which is five times quicker.
        """
        if expected:
            rank = _last_varint(encoded) if self._has_priorities else expected.priority
            guess = expected if expected.rank == rank else Rule(*expected[:4], rank, expected.cell)
            if 0 < rank <= HIGHEST_RANK and self._encoder.whole(tag.scope, guess) == encoded:
                return guess
        return self.parsed_rule(wire.parsed(encoded), tag) or stray(switch, encoded)

    def parsed_rule(self, entry: p4r.TableEntry, tag: Tag) -> Rule | None:
        """Does the same for an entry that has been parsed."""
        table = self._table
        try:
            match, scope = table.parse_real_key(entry)
            action = table.real.parse_action(entry)
        except P4Error:
            return None
        if scope != tag.scope or action.id != table.answer_id(is_at_home=scope == HOME_SCOPE):
            return None
        answer = self._answers.unpack(*action.arguments)
        if answer is None or not answer[1] or entry.priority != answer[1] * self._has_priorities:
            return None
        return Rule(tag.rule_id, match, tag.priority, *answer)

    def aggregation(self, switch: str, encoded: bytes, fabric: Fabric) -> AggregationRule | Stray:
        """Returns the aggregation rule that an entry of the directory is."""
        directory = self._table.directory
        entry = wire.parsed(encoded)
        try:
            match, priority = directory.parse_key(entry)
            scope, bit, hops, ports = directory.parse_action(entry).arguments
        except (P4Error, ValueError):
            return stray(switch, encoded)
        way = tuple(decode_route(ports, hops))
        route = fabric.follow(switch, way) or Route((switch, UNKNOWN), way)
        detour = Detour(route, scope, bit) if hops else Detour(lost_route(switch), HOME_SCOPE, 0)
        ceiling = priority // 2
        found = AggregationRule(Cover(directory.layout["key"].of(match), ceiling), detour)
        if not 0 < ceiling <= HIGHEST_RANK or (hops and scope == HOME_SCOPE):
            return stray(switch, encoded)
        ours = wire.parsed(self._encoder.aggregation(found))
        is_ours = directory.parse_key(ours) == directory.parse_key(entry)
        return found if is_ours else stray(switch, encoded)

    def meaning(self, switch: str, encoded: bytes) -> tuple[int, Action] | Stray:
        """Returns the class that an entry of a shared table's classes is for, and its action."""
        classes = self._table.classes
        assert classes
        entry = wire.parsed(encoded)
        try:
            (number, _), _ = classes.parse_key(entry)
            (packed,) = classes.parse_action(entry).arguments
        except (P4Error, ValueError):
            return stray(switch, encoded)
        answer = self._actions.unpack(packed)
        return (number, answer[0]) if answer else stray(switch, encoded)


decoder_for = functools.lru_cache(1024)(EntryDecoder)


def stray(switch: str, encoded: bytes) -> Stray:
    """Returns what is needed to delete an entry."""
    make_writable(key := key_alone(wire.parsed(encoded)))
    return Stray(switch, key.SerializeToString())


def _last_varint(encoded: bytes) -> int:
    """Reads, backwards, the priority that comes just before an entry's tag."""
    end = len(encoded) - FIELD_BYTES - 1
    start = end
    while start > 0 and encoded[start - 1] >= 128:
        start -= 1
    return wire.read_varint(encoded, start)[0] if end > 0 and encoded[end] < 128 else 0
