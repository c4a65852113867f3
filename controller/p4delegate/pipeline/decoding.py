"""Tells what a real table's entries are, in the core's terms."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.model import order
from p4delegate.model.fabric import LOST, Fabric, Route
from p4delegate.model.match import Match
from p4delegate.model.rule import DEFAULT_RULE, Action, Rule
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry, Stray
from p4delegate.p4runtime import wire
from p4delegate.p4runtime.messages import key_alone
from p4delegate.p4runtime.padding import make_writable
from p4delegate.p4runtime.schema import parse_field
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.answers import Answers, always_answers
from p4delegate.pipeline.encoding import encoder_for, scope_of
from p4delegate.pipeline.marker import GUEST, decode_route
from p4delegate.pipeline.tags import read_tag, trailing_tag
from p4delegate.pipeline.woven_table import WovenTable

FindRule = Callable[[int], tuple[str, Rule] | None]
"""An acknowledged rule of this table and its switch, by id."""
Guests = Mapping[tuple[str, int], AggregationEntry]
"""A table's delegations, by their remote switch and their scope."""
_UNKNOWN_DELEGATION = 1 << 30  # beyond all ids, and a multiple of the number of scopes
_NO_ACTION = Action(-1)


class Parts(NamedTuple):
    match: Match
    """Over the fields that applications see."""
    scope: Match
    action: Action
    """As the rule has it, whether the entry runs it or answers with it."""
    is_aggregation: bool


class EntryDecoder:
    def __init__(self, table: WovenTable, fabric: Fabric) -> None:
        self._table, self._fabric = table, fabric
        self._answers, self._encoder = Answers(table.visible), encoder_for(table)
        self._scope = functools.lru_cache(order.SCOPES)(self._parse_scope)
        self._aggregate = table.regions.action(table.prefix + "aggregate").id
        self._record = table.real.action(f"{table.prefix}record_{table.number}").id
        self._take_default = table.real.action(table.prefix + "take_default").id

    def parts(self, entry: p4r.TableEntry) -> Parts:
        """One that makes no sense might match anything, and has no action of any rule."""
        match = scope = Match()
        try:
            match, scope, schema = self._table.parse_real_key(entry)
            action = schema.parse_action(entry)
        except P4Error:
            return Parts(match, scope, _NO_ACTION, False)
        if action.id == self._aggregate:
            return Parts(match, scope, action, True)
        if action.id == self._take_default and not scope.value & GUEST:
            action = DEFAULT_RULE.action
        elif bool(scope.value & GUEST or always_answers(self._table.visible)) != (
            action.id == self._record
        ):
            action = _NO_ACTION
        elif action.id == self._record:
            action = self._answers.unpack(*action.arguments) or _NO_ACTION
        return Parts(match, scope, action, False)

    def aggregation(self, switch: str, entry: p4r.TableEntry) -> AggregationEntry | None:
        """None unless it is one, and sound. Its ports may lead to no switch that is known."""
        if entry.action.action.action_id != self._aggregate:
            return None
        match, scope, action, is_aggregation = self.parts(entry)
        if not is_aggregation:
            return None
        delegation, layer_bit, hops, ports = action.arguments
        layer, lookup = layer_bit.bit_length() - 1, self._table.lookup
        way = tuple(decode_route(ports, hops))
        route = self._fabric.follow(switch, way) or Route((switch, LOST), way)
        if layer_bit.bit_count() != 1 or layer > order.LAST_RESORT:
            return None
        found = AggregationEntry(
            self._table.key, switch, match, delegation, entry.priority, layer, route
        )
        return found if delegation % order.SCOPES and scope == scope_of(found, lookup) else None

    def decode(self, switch: str, encoded: bytes, find_rule: FindRule, guests: Guests) -> Entry:
        rule_id, _ = trailing_tag(encoded)
        if (known := find_rule(rule_id)) and (
            it := self._as_written(switch, encoded, *known, guests)
        ):
            return it
        return self._parse(switch, wire.parsed(encoded), find_rule, guests)

    def _as_written(
        self, switch: str, encoded: bytes, owner: str, rule: Rule, guests: Guests
    ) -> RuleEntry | None:
        """If it is, byte for byte, an entry of this rule. That is five times quicker to tell."""
        if not encoded.startswith(key := self._encoder.visible_key(rule.match)):
            return None
        end = len(key) + 2 + encoded[len(key) + 1]
        if (scope := self._scope(encoded[len(key) : end])) is None:
            return None
        action = self._encoder.action(rule.action, scope.value >= GUEST)
        if not encoded.startswith(action, end):
            return None
        priority, end = 0, end + len(action)
        if encoded.startswith(wire.PRIORITY, end):
            priority, _ = wire.read_varint(encoded, end + 1)
        return self._rule_entry(switch, owner, rule, scope, priority, guests)

    def _parse_scope(self, encoded: bytes) -> Match | None:
        """None unless this is the hidden field, and nothing else."""
        schema, hidden = self._table.real, self._table.real.layout[self._table.prefix + "scope"]
        try:
            (item,) = wire.parsed(encoded).match
            field, kind = schema.fields[item.field_id]
            return Match(*parse_field(item, field, kind)) if field == hidden else None
        except (KeyError, P4Error, ValueError):
            return None

    def _rule_entry(
        self, switch: str, owner: str, rule: Rule, scope: Match, priority: int, guests: Guests
    ) -> RuleEntry | None:
        table, number, delegation = self._table, scope.value % order.SCOPES, 0
        is_labelled, priority = bool(priority), priority or order.natural_label(rule.priority)
        if scope.value & GUEST:
            guest = guests.get((switch, number))
            delegation = guest.delegation if guest else _UNKNOWN_DELEGATION + number
        elif not (is_labelled or number):
            priority += order.FRONT
        entry = RuleEntry(table.key, switch, owner, rule, delegation, priority)
        return entry if scope == scope_of(entry, table.lookup) else None

    def _parse(
        self, switch: str, entry: p4r.TableEntry, find_rule: FindRule, guests: Guests
    ) -> Entry:
        table = self._table
        match, scope, action, is_aggregation = self.parts(entry)
        tag = read_tag(entry.metadata)
        if is_aggregation:
            if found := self.aggregation(switch, entry):
                return found
        elif tag and tag.is_shortcut:
            _, rule = find_rule(tag.rule_id) or (switch, DEFAULT_RULE)
            priority = entry.priority or order.SHORTCUT_PRIORITY
            ours = RuleEntry(table.key, switch, switch, rule, 0, priority, match)
            if action == rule.action and scope == scope_of(ours, table.lookup):
                return ours
        elif tag and (known := find_rule(tag.rule_id)):
            owner, rule = known
            as_found = rule if action == rule.action else rule._replace(action=action)
            its = self._rule_entry(switch, owner, as_found, scope, entry.priority, guests)
            if its and rule.match == match:
                return its
        make_writable(key := key_alone(entry))
        is_in_directory = entry.table_id != table.real.id
        return Stray(
            table.key, switch, match, entry.priority, key.SerializeToString(), 0, 0, is_in_directory
        )


decoder_for = functools.lru_cache(1024)(EntryDecoder)


def by_scope(delegations: list[AggregationEntry]) -> Guests:
    return {(each.route.remote, each.delegation % order.SCOPES): each for each in delegations}
