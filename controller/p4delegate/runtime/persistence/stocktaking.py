"""Turns the journal, and the entries read from switches, into the core's terms."""

from collections import defaultdict

from finsy.proto import p4r

from p4delegate.core.events import Findings
from p4delegate.model.rule import Rule
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry, Stray
from p4delegate.pipeline.decoding import by_scope, decoder_for
from p4delegate.pipeline.tags import read_tag
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.adoption import Readings
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.southbound.network import LiveNetwork

Rules = dict[str, dict[int, tuple[str, Rule]]]
"""Each with its switch, by table and id."""


def take_stock(
    network: LiveNetwork, journal: Journal, suspects: set[str], down: set[str], readings: Readings
) -> Findings:
    """Uses the readings up, since large tables need much memory."""
    view, rules = network.core.view, _acknowledged(network, journal, suspects)
    by_table = defaultdict(list)
    for key, its_rules in rules.items():
        for switch, rule in its_rules.values():
            by_table[key, switch].append(rule)
    for name in (view.concerned(suspects) | down) - suspects if readings else ():
        for key in view.tables(name):  # the suspects may hold entries of these too
            rules[key] |= {rule.id: (name, rule) for rule in view.rules(key, name)}
    entries = _decode(network, suspects, readings, rules)
    known = (each.entry for each in view.delegations())
    aggregations = [*known, *(each for each in entries if isinstance(each, AggregationEntry))]
    void = {each for each in aggregations if not network.writer.permits.are_intact(each)}
    return Findings(suspects, by_table, entries, down, void=void)


def _acknowledged(network: LiveNetwork, journal: Journal, switches: set[str]) -> Rules:
    rules: Rules = defaultdict(dict)
    for switch in sorted(switches):
        tables = network.switches[switch].program.tables
        for rule_id, _, entry in entities.stored_rules(journal, switch):
            table = tables[entry.table_id]
            rule = Rule(rule_id, *table.parse_key(entry), table.parse_action(entry))
            rules[table.key][rule_id] = switch, rule
            network.counters.account(rule_id).take_extras(entry)
    return rules


def _decode(
    network: LiveNetwork, suspects: set[str], readings: Readings, rules: Rules
) -> list[Entry]:
    view, aggregations = network.core.view, defaultdict[str, list[AggregationEntry]](list)
    for each in view.delegations():
        if each.entry.owner not in suspects:
            aggregations[each.entry.table].append(each.entry)
    for (name, table), entries in readings.items():
        decoder = decoder_for(table, view.fabric)
        aggregations[table.key] += filter(None, (decoder.aggregation(name, e) for e in entries))
    found: list[Entry] = []
    counters, untagged = network.counters, []
    # A switch that is down may come back with its entries, and what they had counted.
    read = {name for name in suspects if network.switches[name].is_up}
    earlier = counters.forget_switches(read, lambda e: e.rule.id in rules[e.table])
    for name, table in list(readings):
        entries = readings.pop((name, table))
        decoder, guests = decoder_for(table, view.fabric), by_scope(aggregations[table.key])
        for entry in (each for each in entries if each.table_id != table.fallback.id):
            decoded = decoder.decode(name, entry, rules[table.key].get, guests)
            if isinstance(decoded, RuleEntry):
                counters.take_over(decoded, entry.metadata, earlier)
            if isinstance(decoded, Stray) and not (decoded.is_in_directory or _is_shortcut(entry)):
                untagged.append(decoded)
            else:
                found.append(decoded)
    return found + _with_successors(untagged, rules)


def _is_shortcut(entry: p4r.TableEntry) -> bool:
    return bool((tag := read_tag(entry.metadata)) and tag.is_shortcut)


def _with_successors(strays: list[Stray], rules: Rules) -> list[Stray]:
    """An untagged entry that equals a rule is what that rule was adopted from."""
    tables = {each.table for each in strays}
    ids = {(key, s, r.match, r.priority): r.id for key in tables for s, r in rules[key].values()}
    return [
        e._replace(replaces=ids.pop((e.table, e.switch, e.match, e.priority), 0)) for e in strays
    ]
