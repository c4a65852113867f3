"""The core's entries as real table entries."""

import functools
from functools import partial

from finsy.proto import p4r

from p4delegate.model import order
from p4delegate.model.match import Field, Match
from p4delegate.model.order import Lookup
from p4delegate.model.rule import DEFAULT_RULE, Action
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry, Stray
from p4delegate.p4runtime import wire
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.answers import Answers, always_answers
from p4delegate.pipeline.marker import GUEST, SCOPE_BITS, encode_route
from p4delegate.pipeline.woven_table import WovenTable

_CACHE_SIZE = 4096
_WHOLE_SCOPE = (1 << SCOPE_BITS) - 1
_Gap = tuple[int, int, list[bytes], bytes]
"""A field's shift and mask; what goes before its value, by that one's length; and what after."""


def scope_of(entry: RuleEntry | AggregationEntry, lookup: Lookup) -> Match:
    """What an entry asks of the hidden field."""
    if isinstance(entry, AggregationEntry):
        return Match(0, GUEST | 1 << entry.layer)  # a packet that has not passed this layer
    return _scope_of_rule(entry.delegation, entry.priority <= order.FRONT, lookup)


@functools.lru_cache(_CACHE_SIZE)
def _scope_of_rule(delegation: int, is_at_the_back: bool, lookup: Lookup) -> Match:
    if delegation:
        return Match(GUEST | delegation % order.SCOPES, _WHOLE_SCOPE)
    if lookup is Lookup.TERNARY:
        return Match(0, GUEST)
    if lookup is Lookup.RANKED:
        return Match(0, _WHOLE_SCOPE if is_at_the_back else GUEST)  # no layer is waiting for it
    return Match(int(is_at_the_back), _WHOLE_SCOPE)


class EntryEncoder:
    """Gives serialised `TableEntry`s, by filling values into stencils.

    They are byte for byte what a switch usually reads back, so a comparison needs no parsing.
    """

    def __init__(self, table: WovenTable) -> None:
        self._table = table
        self._answers = Answers(table.visible)
        self._aggregate = table.regions.action(table.prefix + "aggregate").id
        self._record = table.real.action(f"{table.prefix}record_{table.number}").id
        self._take_default = table.real.action(table.prefix + "take_default").id
        self.action = functools.lru_cache(_CACHE_SIZE)(self._rule_action)
        self._stencil = functools.lru_cache(_CACHE_SIZE)(partial(_key_stencil, table.real))
        self._scope = functools.lru_cache(_CACHE_SIZE)(self._rule_scope)
        self._start, self._shifts_prefixes = (
            _start(table.real),
            table.visible.padding.shifts_prefixes,
        )

    def key(self, entry: Entry) -> bytes:
        if isinstance(entry, RuleEntry):
            return self._rule_entry(entry, b"")
        return entry.key if isinstance(entry, Stray) else self._aggregation(entry, b"")

    def whole(self, entry: RuleEntry | AggregationEntry) -> bytes:
        """With its action."""
        if isinstance(entry, RuleEntry):
            return self._rule_entry(entry, self.action(entry.rule.action, entry.delegation > 0))
        route = entry.route.hops, encode_route(entry.route.ports)
        action = Action(self._aggregate, (entry.delegation, 1 << entry.layer, *route))
        return self._aggregation(entry, _encoded(self._table.regions, action))

    def visible_key(self, match: Match) -> bytes:
        """The table's id, and the fields that applications see."""
        if self._shifts_prefixes:
            match = self._table.visible.padding.written(match)
        if match.ranges:
            return self._start + self._fields(match)
        (value, mask), encoded = match, self._start
        for shift, full, before, after in self._stencil(mask):
            size = ((number := value >> shift & full).bit_length() + 7) >> 3 or 1
            encoded += before[size] + number.to_bytes(size, "big") + after
        return encoded

    def _rule_entry(self, entry: RuleEntry, action: bytes) -> bytes:
        _, _, _, rule, delegation, priority, cut = entry
        encoded = self.visible_key(rule.match if cut is None else cut)
        encoded += self._scope(delegation, priority <= order.FRONT) + action
        if self._table.real.needs_priority:
            return encoded + wire.PRIORITY + wire.varint(priority)
        return encoded

    def _aggregation(self, entry: AggregationEntry, action: bytes) -> bytes:
        schema, (value, mask), key = self._table.regions, entry.match, p4r.TableEntry()
        scope = scope_of(entry, self._table.lookup)
        whole = Match(value << SCOPE_BITS | scope.value, mask << SCOPE_BITS | scope.mask)
        schema.fill_key(key, whole, entry.priority)
        return key.SerializeToString() + action

    def _fields(self, match: Match) -> bytes:
        self._table.visible.fill_key(message := p4r.TableEntry(), match, 0)
        return p4r.TableEntry(match=message.match).SerializeToString()

    def _rule_scope(self, delegation: int, is_at_the_back: bool) -> bytes:
        """The hidden field is the last, and so has the lowest bits."""
        scope = _scope_of_rule(delegation, is_at_the_back, self._table.lookup)
        self._table.real.fill_key(entry := p4r.TableEntry(), scope, 0)
        return p4r.TableEntry(match=entry.match).SerializeToString()

    def _rule_action(self, action: Action, is_remote: bool) -> bytes:
        if action == DEFAULT_RULE.action:
            action = Action(self._take_default)
        elif is_remote or always_answers(self._table.visible):
            action = Action(self._record, (self._answers.pack(action),))
        return _encoded(self._table.real, action)


encoder_for = functools.lru_cache(1024)(EntryEncoder)


def _start(schema: TableSchema) -> bytes:
    return p4r.TableEntry(table_id=schema.id).SerializeToString()


def _encoded(schema: TableSchema, action: Action) -> bytes:
    schema.fill_action(entry := p4r.TableEntry(), action)
    return entry.SerializeToString()


def _key_stencil(schema: TableSchema, mask: int) -> list[_Gap]:
    masks = ((field, field.of(Match(0, mask << SCOPE_BITS)).mask) for field in schema.layout)
    return [_gap(schema, field, its_mask) for field, its_mask in masks if its_mask]


@functools.lru_cache(_CACHE_SIZE)
def _gap(schema: TableSchema, field: Field, mask: int) -> _Gap:
    schema.fill_key(sample := p4r.TableEntry(), field.matching(0, mask), 0)
    (item,) = sample.match
    part = getattr(item, schema.fields[item.field_id][1])
    part.ClearField("value")
    after, before = part.SerializeToString(), [b""]
    for size in range(1, (field.width + 7) // 8 + 1):
        part.value = bytes(size)
        before.append(p4r.TableEntry(match=[item]).SerializeToString()[: -size - len(after)])
    return field.shift - SCOPE_BITS, field.full_mask, before, after
