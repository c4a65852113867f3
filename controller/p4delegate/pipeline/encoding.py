"""The core's entries as real table entries."""

import functools

from finsy.proto import p4r

from p4delegate.model import order
from p4delegate.model.match import Field, Match
from p4delegate.model.order import Lookup
from p4delegate.model.rule import DEFAULT_RULE, Action
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry, Stray
from p4delegate.p4runtime import wire
from p4delegate.p4runtime.schema import ActionSchema, TableSchema
from p4delegate.pipeline.answers import Answers
from p4delegate.pipeline.marker import GUEST, SCOPE_BITS, encode_route
from p4delegate.pipeline.woven_table import WovenTable

_CACHE_SIZE = 4096
_WHOLE_SCOPE = (1 << SCOPE_BITS) - 1
_Gap = tuple[bytes, int, int, int, bytes]
"""What goes before a field's value; its shift, its mask and its bytes; and what goes after it."""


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
    """Gives serialised parts of a `TableEntry`, to be joined. It fills values into stencils."""

    def __init__(self, table: WovenTable) -> None:
        self._table = table
        self._answers = Answers(table.visible)
        self._aggregate = table.regions.action(table.prefix + "aggregate").id
        self._record = table.real.action(f"{table.prefix}record_{table.number}").id
        self._take_default = table.real.action(table.prefix + "take_default").id
        self._action = functools.lru_cache(_CACHE_SIZE)(self._make_action)
        self._action_stencils = {
            number: _action_stencil(action)
            for number, action in (table.real.actions | table.regions.actions).items()
        }

    def key(self, entry: Entry) -> bytes:
        if isinstance(entry, Stray):
            return entry.key
        table, match = self._table, entry.match
        schema = table.regions if isinstance(entry, AggregationEntry) else table.real
        if schema is table.real:
            match = table.visible.padding.written(match)
        if match.ranges:
            table.visible.fill_key(message := p4r.TableEntry(), match, 0)
            parts = [message.SerializeToString()]
        else:
            value, mask = match
            parts = [
                before + (value >> shift & full).to_bytes(size, "big") + after
                for before, shift, full, size, after in _key_stencil(schema, mask)
            ]
        parts.append(_hidden_key(schema, scope_of(entry, table.lookup)))
        if schema.needs_priority:
            parts.append(wire.PRIORITY + wire.varint(entry.priority))
        return b"".join(parts)

    def action(self, entry: RuleEntry | AggregationEntry) -> bytes:
        if isinstance(entry, RuleEntry):
            return self._action(entry.rule.action, entry.delegation > 0)
        route = entry.route.hops, encode_route(entry.route.ports)
        return self._filled(self._aggregate, (entry.delegation, 1 << entry.layer, *route))

    def _make_action(self, action: Action, is_remote: bool) -> bytes:
        if action == DEFAULT_RULE.action:
            return self._filled(self._take_default, ())
        if is_remote or self._table.visible.profile_id:
            return self._filled(self._record, (self._answers.pack(action),))
        return self._filled(*action)

    def _filled(self, action_id: int, arguments: tuple[int, ...]) -> bytes:
        result, gaps = self._action_stencils[action_id]
        for argument, (before, size) in zip(arguments, gaps, strict=True):
            result += before + argument.to_bytes(size, "big")
        return result


encoder_for = functools.lru_cache(1024)(EntryEncoder)


@functools.lru_cache(_CACHE_SIZE)
def _key_stencil(schema: TableSchema, mask: int) -> list[_Gap]:
    masks = ((field, field.of(Match(0, mask << SCOPE_BITS)).mask) for field in schema.layout)
    return [_gap(schema, field, its_mask) for field, its_mask in masks if its_mask]


@functools.lru_cache(_CACHE_SIZE)
def _gap(schema: TableSchema, field: Field, mask: int) -> _Gap:
    schema.fill_key(sample := p4r.TableEntry(), field.matching(0, mask), 0)
    (item,), size = sample.match, (field.width + 7) // 8
    part = getattr(item, schema.fields[item.field_id][1])
    part.ClearField("value")
    after, part.value = part.SerializeToString(), bytes(size)
    before = p4r.TableEntry(match=[item]).SerializeToString()[: -size - len(after)]
    return before, field.shift - SCOPE_BITS, field.full_mask, size, after


@functools.lru_cache(_CACHE_SIZE)
def _hidden_key(schema: TableSchema, scope: Match) -> bytes:
    """With the table's id. The hidden field is the last, and so has the lowest bits."""
    schema.fill_key(entry := p4r.TableEntry(), scope, 0)
    return entry.SerializeToString()


def _action_stencil(action: ActionSchema) -> tuple[bytes, list[tuple[bytes, int]]]:
    """How it begins; and for each parameter, what goes before its value, and that one's bytes."""
    entry, gaps = p4r.TableEntry(), []
    entry.action.action.action_id = action.id
    for parameter in action.parameters:
        size = (parameter.width + 7) // 8 or 1
        item = entry.action.action.params.add(param_id=parameter.id, value=bytes(size))
        gaps.append((p4r.Action(params=[item]).SerializeToString()[:-size], size))
    whole = entry.SerializeToString()
    return whole[: len(whole) - sum(len(before) + size for before, size in gaps)], gaps
