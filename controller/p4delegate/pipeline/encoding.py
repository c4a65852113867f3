"""Turns the core's rules and aggregation rules into real table entries."""

import functools
from functools import partial

from finsy.proto import p4r

from p4delegate.model.match import Field, Match, Range, RangeMatch
from p4delegate.model.rule import Action, Rule
from p4delegate.model.writes import HOME_SCOPE, AggregationRule
from p4delegate.p4runtime import wire
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.answers import Answers
from p4delegate.pipeline.marker import SCOPE_BITS, encode_route
from p4delegate.pipeline.tags import pack_tag
from p4delegate.pipeline.woven_table import WovenTable

_CACHE_SIZE = 4096
_Gap = tuple[int, int, list[bytes], bytes]
"""A field's shift and mask; what goes before its value, by that one's length; and what after."""


class EntryEncoder:
    """Gives serialised `TableEntry`s, by filling values into stencils.

    They are byte for byte what a switch usually reads back, so a comparison needs no parsing.
    """

    def __init__(self, table: WovenTable) -> None:
        self._table = table
        answers = Answers(table.stored)
        self._rank_shift = answers.rank.shift
        self._cell_shift = answers.cell.shift
        self._pack = functools.lru_cache(_CACHE_SIZE)(answers.pack)
        self._pack_own = functools.lru_cache(_CACHE_SIZE)(Answers(table.visible).pack)
        self._stencil = functools.lru_cache(_CACHE_SIZE)(partial(_key_stencil, table.real))
        self._priority = functools.lru_cache(_CACHE_SIZE)(self._priority_field)
        self.scope_field = functools.lru_cache(_CACHE_SIZE)(self._scope_field)
        self._before_an_answer = functools.cache(self._action_stencil)
        self._around_an_answer = functools.lru_cache(_CACHE_SIZE)(self._answer_stencil)
        self._has_priorities = table.real.needs_priority
        self._start = p4r.TableEntry(table_id=table.real.id).SerializeToString()
        self._shifts_prefixes = table.visible.padding.shifts_prefixes

    def key(self, scope: int, rule: Rule) -> bytes:
        """Returns what is enough to delete a rule's entry."""
        return self.visible_key(rule.match) + self.scope_field(scope) + self._priority(rule.rank)

    def whole(self, scope: int, rule: Rule) -> bytes:
        """Returns the entry of a rule or a shortcut, with its answer and its tag."""
        rule_id, match, priority, action, rank, cell = rule[:]  # a plain tuple unpacks faster
        answer = rank << self._rank_shift | cell << self._cell_shift | self._pack(action)
        size = (answer.bit_length() + 7) >> 3
        before, after = self._around_an_answer(scope, size, rank if self._has_priorities else 0)
        return b"".join(
            (
                self.visible_key(match),
                before,
                answer.to_bytes(size, "big"),
                after,
                pack_tag(rule_id, priority, scope),
            )
        )

    def aggregation(self, entry: AggregationRule) -> bytes:
        """Returns an entry of the directory. One that drops yields to others of its ceiling."""
        ((value, mask), ceiling), (route, scope, bit) = entry
        not_asked = 1 << bit if route.hops else 0
        directory = self._table.directory
        match = directory.layout.match(key=(value, mask), asked=(0, not_asked))
        match = RangeMatch.narrowing(match, [Range(directory.layout["rank"], 0, ceiling - 1)])
        directory.fill_key(message := p4r.TableEntry(), match, 2 * ceiling + bool(route.hops))
        arguments = scope, bit, route.hops, encode_route(route.ports)
        directory.fill_action(message, Action(self._table.ask_id, arguments))
        return message.SerializeToString()

    def meaning(self, number: int, action: Action | None) -> bytes:
        """Returns the entry for a class of a shared table. Without an action, it is its key."""
        classes = self._table.classes
        assert classes
        classes.fill_key(entry := p4r.TableEntry(), classes.layout.match(**{"class": number}), 0)
        if action:
            mean = classes.action(f"{self._table.prefix}mean_{self._table.number}")
            classes.fill_action(entry, Action(mean.id, (self._pack_own(action),)))
        return entry.SerializeToString()

    def visible_key(self, match: Match) -> bytes:
        """Returns the table's id, and the fields that applications see."""
        if self._shifts_prefixes:
            match = self._table.visible.padding.written(match)
        if match.ranges:
            self._table.stored.fill_key(message := p4r.TableEntry(), match, 0)
            return self._start + p4r.TableEntry(match=message.match).SerializeToString()
        value = match.value
        encoded = self._start
        for shift, full, before, after in self._stencil(match.mask):
            size = ((number := value >> shift & full).bit_length() + 7) >> 3 or 1
            encoded += before[size] + number.to_bytes(size, "big") + after
        return encoded

    def _priority_field(self, rank: int) -> bytes:
        return wire.PRIORITY + wire.varint(rank) if self._table.real.needs_priority else b""

    def _scope_field(self, scope: int) -> bytes:
        """The hidden field is the last, and so has the lowest bits."""
        self._table.real.fill_key(entry := p4r.TableEntry(), Match(scope, (1 << SCOPE_BITS) - 1), 0)
        return p4r.TableEntry(match=entry.match).SerializeToString()

    def _answer_stencil(self, scope: int, size: int, rank: int) -> tuple[bytes, bytes]:
        """Returns what goes between the visible key and the answer, and after the answer."""
        before = self.scope_field(scope) + self._before_an_answer(scope == HOME_SCOPE, size)
        return before, self._priority(rank)

    def _action_stencil(self, is_at_home: bool, size: int) -> bytes:
        """Returns an action's field, up to its one argument of this size."""
        action = Action(self._table.answer_id(is_at_home=is_at_home), (1 << 8 * size - 1,))
        self._table.real.fill_action(entry := p4r.TableEntry(), action)
        return entry.SerializeToString()[:-size]


encoder_for = functools.lru_cache(1024)(EntryEncoder)


def _key_stencil(schema: TableSchema, mask: int) -> list[_Gap]:
    masks = ((field, field.of(Match(0, mask << SCOPE_BITS)).mask) for field in schema.layout)
    return [_gap(schema, field, its_mask) for field, its_mask in masks if its_mask]


@functools.lru_cache(_CACHE_SIZE)
def _gap(schema: TableSchema, field: Field, mask: int) -> _Gap:
    schema.fill_key(sample := p4r.TableEntry(), field.matching(0, mask), 0)
    (item,) = sample.match
    part = getattr(item, schema.fields[item.field_id][1])
    part.ClearField("value")
    after = part.SerializeToString()
    before = [b""]
    for size in range(1, (field.width + 7) // 8 + 1):
        part.value = bytes(size)
        before.append(p4r.TableEntry(match=[item]).SerializeToString()[: -size - len(after)])
    return field.shift - SCOPE_BITS, field.full_mask, before, after
