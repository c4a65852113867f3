"""A woven switch on which every lookup that can take a detour takes one.

A cable between two of its ports makes it its own remote switch, so no controller is needed.
"""

from finsy.proto import p4r

from p4delegate.model import order
from p4delegate.model.fabric import Route
from p4delegate.model.match import EVERYTHING
from p4delegate.model.rule import Rule
from p4delegate.model.writes import AggregationEntry, RuleEntry
from p4delegate.p4runtime.messages import INSERT, MODIFY, update
from p4delegate.pipeline.encoding import encoder_for
from p4delegate.pipeline.guards import permits_for
from p4delegate.pipeline.program import Program

CABLE = {508: 509, 509: 508}
_ROUTE = Route(("home", "remote"), (508,))
_DELEGATION = 1


class AllRemote:
    def __init__(self, kind, edit=lambda woven: woven):
        """`edit` may change the woven config, to plant a fault."""
        self.switch, self._edit = kind(CABLE), edit
        self.send, self.collect = self.switch.send, self.switch.collect
        self.close = self.switch.close
        self._choices = set()

    def load(self, config):
        # Packets are sent one at a time, so tables between two uses of a register may go too.
        self.program = Program(config, tuple(t.preamble.name for t in config.p4info.tables))
        self.switch.load(self._edit(self.program.for_switch()))
        self.switch.write(self.program.link_ports.updates([], CABLE.keys()))
        for table in self.program.tables.values():
            place = _DELEGATION, order.PAGE_PRIORITIES.start, 0, _ROUTE
            self._insert(table, AggregationEntry(table.key, "home", EVERYTHING, *place))
            (port,) = _ROUTE.ports
            for permit in permits_for(table.number, _DELEGATION, port, [CABLE[port]]):
                self.switch.write([update(INSERT, self.program.guards.permit(permit))])

    def write(self, updates):
        for each in updates:
            entry = each.entity.table_entry
            if (table := self.program.tables.get(entry.table_id)) is None:
                self.switch.write([each])
            elif entry.is_default_action:
                self.switch.write([update(MODIFY, table.in_fallback(each.entity))])
            else:
                self._insert_remote_rule(table, entry)

    def _insert_remote_rule(self, table, entry):
        rule = Rule(0, *table.parse_key(entry), table.parse_action(entry))
        if table.visible.profile_id and (table, rule.action) not in self._choices:
            self._choices.add((table, rule.action))
            self.switch.write([update(INSERT, table.choice_entry(entry.action))])
        if entry.HasField("meter_config"):
            meter = table.meter_entry(rule.action.arguments[-1])
            meter.meter_config.CopyFrom(entry.meter_config)
            self.switch.write([update(INSERT, p4r.Entity(table_entry=meter))])
        self._insert(
            table, RuleEntry(table.key, "remote", "home", rule, _DELEGATION, rule.priority)
        )

    def _insert(self, table, entry):
        real, encoder = p4r.TableEntry(), encoder_for(table)
        real.MergeFromString(encoder.whole(entry))
        self.switch.write([update(INSERT, p4r.Entity(table_entry=real))])
