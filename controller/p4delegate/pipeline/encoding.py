"""The core's entries as real table entries."""

import functools

from finsy.proto import p4r

from p4delegate.model import order
from p4delegate.model.match import Match
from p4delegate.model.order import Lookup
from p4delegate.model.rule import DEFAULT_RULE, Action
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry, Stray
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.answers import Answers
from p4delegate.pipeline.marker import GUEST, SCOPE_BITS, encode_route
from p4delegate.pipeline.woven_table import WovenTable

_CACHE_SIZE = 2048
_WHOLE_SCOPE = (1 << SCOPE_BITS) - 1
_Stencil = list[tuple[bytes, int, int, int, bytes]]


def scope_of(entry: RuleEntry | AggregationEntry, lookup: Lookup) -> Match:
    """What an entry asks of the hidden field."""
    if isinstance(entry, AggregationEntry):
        return Match(0, GUEST | 1 << entry.layer)  # a packet that has not passed this layer
    if entry.delegation:
        return Match(GUEST | entry.delegation % order.SCOPES, _WHOLE_SCOPE)
    if lookup is Lookup.TERNARY:
        return Match(0, GUEST)
    tier = order.home_place(entry.priority)[0] // 2 if entry.cut is None else 0
    if lookup is Lookup.RANKED:
        return Match(0, GUEST | (1 << tier) - 1)  # one that no earlier layer is waiting for
    return Match(tier, _WHOLE_SCOPE)


class EntryEncoder:
    """Joins serialised parts of a `TableEntry`, which protobuf merges.

    That is ten times quicker than setting fields one by one.
    """

    def __init__(self, table: WovenTable) -> None:
        self._table = table
        self._answers = Answers(table.visible)
        self._aggregate = table.regions.action(table.prefix + "aggregate").id
        self._record = table.real.action(f"{table.prefix}record_{table.number}").id
        self._stencil = functools.lru_cache(_CACHE_SIZE)(_stencil)
        self._hidden_key = functools.lru_cache(_CACHE_SIZE)(_hidden_key)
        self._action = functools.lru_cache(_CACHE_SIZE)(self._make_action)

    def fill_key(self, target: p4r.TableEntry, entry: Entry) -> None:
        if isinstance(entry, Stray):
            target.MergeFromString(entry.key)
            return
        table, (value, mask) = self._table, entry.match
        schema = table.regions if isinstance(entry, AggregationEntry) else table.real
        if entry.match.ranges:
            table.visible.fill_key(target, entry.match, 0)
            parts = []
        else:
            parts = [
                before + (value >> shift & full).to_bytes(size, "big") + after
                for before, shift, full, size, after in self._stencil(schema, mask)
            ]
        parts.append(self._hidden_key(schema, scope_of(entry, table.lookup)))
        target.MergeFromString(b"".join(parts))
        target.priority = entry.priority * schema.needs_priority

    def fill_action(self, target: p4r.TableEntry, entry: RuleEntry | AggregationEntry) -> None:
        if isinstance(entry, RuleEntry):
            target.MergeFromString(self._action(entry.rule.action, bool(entry.delegation)))
        else:
            route = entry.route.hops, encode_route(entry.route.ports)
            action = Action(self._aggregate, (entry.delegation, 1 << entry.layer, *route))
            self._table.regions.fill_action(target, action)

    def _make_action(self, action: Action, is_remote: bool) -> bytes:
        if action == DEFAULT_RULE.action:
            action = Action(self._table.real.action(self._table.prefix + "take_default").id)
        elif is_remote or self._table.visible.profile_id:
            action = Action(self._record, (self._answers.pack(action),))
        entry = p4r.TableEntry()
        self._table.real.fill_action(entry, action)
        return entry.SerializeToString()


encoder_for = functools.lru_cache(1024)(EntryEncoder)


def _stencil(schema: TableSchema, mask: int) -> _Stencil:
    """For each field that the mask tests: what goes around its value, and where that is."""
    sample, stencil = p4r.TableEntry(), []
    schema.fill_key(sample, Match(0, mask << SCOPE_BITS), 0)
    for item in sample.match:
        field, kind = schema.fields[item.field_id]
        size, part = (field.width + 7) // 8, getattr(item, kind)
        part.ClearField("value")
        after, part.value = part.SerializeToString(), bytes(size)
        before = p4r.TableEntry(match=[item]).SerializeToString()[: -size - len(after)]
        stencil.append((before, field.shift - SCOPE_BITS, field.full_mask, size, after))
    return stencil


def _hidden_key(schema: TableSchema, scope: Match) -> bytes:
    """The hidden field is the last, and so has the lowest bits."""
    entry = p4r.TableEntry()
    schema.fill_key(entry, scope, 0)
    return entry.SerializeToString()
