"""Woven switches whose entries are written by hand, so that no controller is needed.

A cable between two of its ports makes a switch its own remote switch.
"""

from collections import Counter

from finsy.proto import p4r

from p4delegate.model.cover import Cover
from p4delegate.model.fabric import Route
from p4delegate.model.match import EVERYTHING
from p4delegate.model.rule import HIGHEST_RANK, Rule
from p4delegate.model.writes import HOME_SCOPE, AggregationRule, Detour
from p4delegate.p4runtime.messages import INSERT, MODIFY, update
from p4delegate.pipeline.encoding import encoder_for
from p4delegate.pipeline.guards import permits_for
from p4delegate.pipeline.program import Program

CABLE = {508: 509, 509: 508}
_ROUTE = Route(("home", "remote"), (508,))
_RANKS_PER_PRIORITY = 1024  # more than any test has rules in one table, so that ties can be broken


class AllRemote:
    """A switch on which every lookup that can take a detour takes one."""

    SCOPES = (1,)
    """A table's rules get these in turn."""

    def __init__(self, kind, edit=lambda woven: woven):
        """`edit` may change the woven config, to plant a fault."""
        self.switch = kind(CABLE)
        self.send = self.switch.send
        self.collect = self.switch.collect
        self.close = self.switch.close
        self._edit = edit
        self._choices = set()
        self._rule_counts = Counter()

    def load(self, config):
        # Packets are sent one at a time, so tables between two uses of a register may go too.
        self.program = Program(config, tuple(t.preamble.name for t in config.p4info.tables))
        self.switch.load(self._edit(self.program.for_switch()))
        self.switch.write(self.program.link_ports.updates([], CABLE.keys()))
        for table in self.program.tables.values():
            for scope in set(self.SCOPES) - {HOME_SCOPE}:
                self._add_page(table, scope)

    def write(self, updates):
        for each in updates:
            entry = each.entity.table_entry
            if (table := self.program.tables.get(entry.table_id)) is None:
                self.switch.write([each])
            elif entry.is_default_action:
                self.switch.write([update(MODIFY, table.in_fallback(each.entity))])
            else:
                self._add_rule(table, entry)

    def _add_page(self, table, scope):
        """Has every lookup in the table ask this page."""
        detour = Detour(_ROUTE, scope, bit=scope)
        aggregation_rule = AggregationRule(Cover(EVERYTHING, HIGHEST_RANK), detour)
        self._insert(encoder_for(table).aggregation(aggregation_rule))
        (port,) = _ROUTE.ports
        for permit in permits_for(table.number, scope, port, [CABLE[port]]):
            self.switch.write([update(INSERT, self.program.guards.permit(permit))])

    def _add_rule(self, table, entry):
        """A table's first rule gets cell 1, its second cell 2, and so on."""
        self._rule_counts[table] += 1
        number = self._rule_counts[table]
        match, priority = table.parse_key(entry)
        rank = _RANKS_PER_PRIORITY * priority - number if table.real.needs_priority else priority
        cell = number if table.counts_rules else 0
        rule = Rule(number, match, priority, table.parse_action(entry), rank, cell)
        if table.visible.profile_id and (table, rule.action) not in self._choices:
            self._choices.add((table, rule.action))
            self.switch.write([update(INSERT, table.choice_entry(entry.action))])
        if entry.HasField("meter_config"):
            self.switch.write([update(MODIFY, table.meter_cell(cell, entry.meter_config))])
        self._insert(encoder_for(table).whole(self.SCOPES[number % len(self.SCOPES)], rule))

    def _insert(self, encoded):
        entity = p4r.Entity(table_entry=p4r.TableEntry.FromString(encoded))
        self.switch.write([update(INSERT, entity)])


class Scattered(AllRemote):
    """A switch whose rules lie at home and on two pages, so that their answers compete."""

    SCOPES = (2, HOME_SCOPE, 1)
