"""Tells what a real table's entries are, in the core's terms."""

from collections.abc import Callable

from finsy.proto import p4r

from p4delegate.model.fabric import Fabric, lost_route
from p4delegate.model.match import Match
from p4delegate.model.rule import Action, Rule
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry, Stray
from p4delegate.pipeline.marker import decode_route
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.requirements import AGGREGATE_ACTION, FRESH_FIELD, SCOPE_FIELD
from p4delegate.pipeline.tags import read_tag

FindRule = Callable[[int], tuple[str, Rule] | None]
"""An acknowledged rule and its switch, by id."""


class EntryDecoder:
    def __init__(self, program: Program, fabric: Fabric) -> None:
        self.table = program.table.name
        self._table = program.table
        self._fabric = fabric
        self._aggregate = program.table.action(AGGREGATE_ACTION).id
        layout = program.table.layout
        self._scope, self._fresh = layout[SCOPE_FIELD], layout[FRESH_FIELD]
        self._fields = [(layout[field.name], field) for field in program.visible_table.layout]
        shifts = {real.shift - visible.shift for real, visible in self._fields}
        self._shift = shifts.pop() if len(shifts) == 1 else None
        self._visible_bits = (1 << program.visible_table.layout.width) - 1

    def parts(self, entry: p4r.TableEntry) -> tuple[Match, Match, Match, Action]:
        """The match that applications see, the scope, the fresh bits and the action."""
        key = self._table.parse_key(entry)[0]
        if self._shift is not None:
            match = Match(
                key.value >> self._shift & self._visible_bits,
                key.mask >> self._shift & self._visible_bits,
            )
        else:
            parts = [visible.matching(*real.of(key)) for real, visible in self._fields]
            match = Match(sum(part.value for part in parts), sum(part.mask for part in parts))
        return match, self._scope.of(key), self._fresh.of(key), self._table.parse_action(entry)

    def decode(self, switch: str, entry: p4r.TableEntry, find_rule: FindRule) -> Entry:
        match, scope, fresh, action = self.parts(entry)
        name, is_scoped = self.table, scope.mask == self._scope.full_mask
        if action.id == self._aggregate:
            delegation, layer_bit, stack = action.arguments
            is_layered = fresh == (layer_bit, layer_bit) and 0 < layer_bit < 1 << 63
            if (
                is_scoped
                and not scope.value
                and is_layered
                and layer_bit.bit_count() == 1
                and delegation
            ):
                route = self._fabric.follow(switch, decode_route(stack)) or lost_route(switch)
                # One that leads nowhere must be seen to drop, not just be believed to.
                if route.hops or not decode_route(stack):
                    layer = layer_bit.bit_length() - 1
                    return AggregationEntry(
                        name, switch, match, delegation, entry.priority, layer, route
                    )
        elif is_scoped and not fresh.mask and (tag := read_tag(entry.metadata)):
            owner, rule = find_rule(tag.rule_id) or ("", None)
            if rule and rule.match == match:
                return RuleEntry(
                    name, switch, owner, rule._replace(action=action), scope.value, entry.priority
                )
        key = p4r.TableEntry(table_id=entry.table_id, match=entry.match).SerializeToString()
        return Stray(name, switch, match, entry.priority, key)
