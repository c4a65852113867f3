"""On first contact with a switch, takes what it has as acknowledged."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.model.fabric import Fabric
from p4delegate.model.rule import Rule
from p4delegate.model.writes import HOME_SCOPE, AggregationRule
from p4delegate.p4runtime import messages, wire
from p4delegate.pipeline.answers import CHOICE, choice_of
from p4delegate.pipeline.decoding import decoder_for
from p4delegate.pipeline.tags import tag_of
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.first_contact import WouldWipeError
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.refill import has_settable_default, read_entities
from p4delegate.runtime.southbound.real_switch import RealSwitch


class Reading(NamedTuple):
    """What a woven switch has for one delegated table."""

    entries: list[bytes]
    directory: list[bytes]
    choices: dict[int, p4r.TableAction]
    meters: dict[int, p4r.MeterConfig]
    """By cell."""


Readings = dict[tuple[str, WovenTable], Reading]
"""By switch and table."""


async def adopt_entities(real: RealSwitch, journal: Journal, *, is_woven: bool) -> None:
    """Journals what a switch holds. A woven one's rules are left to `adopt_rules`."""
    program = real.program
    elsewhere = program.tables.keys() if is_woven else ()
    at_home = program.schemas.keys() - elsewhere
    found = await read_entities(real, program.p4info, at_home, must_read_all=True)
    for info in (t for t in program.p4info.tables if t.preamble.id in elsewhere):
        if has_settable_default(info):
            fallback = program.tables[info.preamble.id].fallback
            found += await real.read([messages.default_entry(fallback.id)])
            found[-1].table_entry.table_id = info.preamble.id
    with journal.transaction():
        for entity in found:
            entities.record(journal, real.name, messages.update(messages.INSERT, entity))
        if not is_woven:
            entities.refile(journal, real.name, program)
            journal.put_switch(real.name, is_drained=False)


async def read_for_adoption(real: RealSwitch) -> Readings:
    """Reads a woven switch's delegated tables, with their choices and their meters' settings."""
    readings = {}
    for number, table in real.program.tables.items():
        if table.classes:
            continue  # a switch that is adopted has none of its entries
        found = await real.read_tables(table.real_ids, real.sizes[number])
        queries = [messages.all_entries(table.fallback.id)] if table.visible.profile_id else []
        if table.meter_id:
            queries.append(p4r.Entity(meter_entry=p4r.MeterEntry(meter_id=table.meter_id)))
        others = await real.read(queries, real.cells[number]) if queries else []
        actions = (each.table_entry.action for each in others if each.HasField("table_entry"))
        meters = (each.meter_entry for each in others if each.meter_entry.HasField("config"))
        readings[real.name, table] = Reading(
            found[table.real.id],
            found[table.directory.id],
            {choice_of(action): action for action in actions},
            {meter.index.index: meter.config for meter in meters},
        )
    return readings


def check_guests_were_read(real: RealSwitch, fabric: Fabric, readings: Readings) -> None:
    """Raises `WouldWipeError` if a switch that is being adopted has rules where nobody looked."""
    if real.may_be_overwritten:
        return
    were_read = {name for name, _ in readings}
    for table in (each for each in real.program.tables.values() if not each.classes):
        for _, (route, _, _) in _directory(real.name, table, fabric, readings):
            if route.ports and route.remote not in were_read:
                raise WouldWipeError(
                    real.name,
                    f"it has rules of {table.visible.name} behind its port {route.ports[0]},"
                    " on a switch that cannot be reached",
                    'start with all the "switches" and "links" that it had',
                )


def adopt_rules(
    journal: Journal, fabric: Fabric, newcomers: Sequence[str], readings: Readings
) -> int:
    """Journals their rules, and counts them. A rule keeps its id, so that its entry can stay."""
    taken = {rule_id for rule_id, _, _ in journal.rules()}
    found = sorted(_rules_of(newcomers, readings, fabric), key=lambda each: each[0])
    fresh_ids = itertools.count(max([journal.last_rule_id(), *(each[0] for each in found)]) + 1)
    rows = []
    for rule_id, switch, entry, cell in found:
        rows.append((next(fresh_ids) if rule_id in taken else rule_id, switch, entry, cell))
        taken.add(rule_id)
    with journal.transaction():
        for _, switch, entry, _ in (row for row in rows if row[2].HasField("meter_config")):
            entities.put_meter(journal, switch, entry, entry.meter_config)
            entry.ClearField("meter_config")
        journal.put_rules((n, name, e.SerializeToString(), cell) for n, name, e, cell in rows)
        for name in newcomers:
            journal.put_switch(name, is_drained=False)
    return len(rows)


def _directory(
    switch: str, table: WovenTable, fabric: Fabric, readings: Readings
) -> list[AggregationRule]:
    decode = decoder_for(table).aggregation
    found = (decode(switch, each, fabric) for each in readings[switch, table].directory)
    return [each for each in found if isinstance(each, AggregationRule)]


def _rules_of(
    owners: Sequence[str], readings: Readings, fabric: Fabric
) -> Iterator[tuple[int, str, p4r.TableEntry, int]]:
    """Yields each rule's id, owner, entry and cell. The entry is as an application writes it."""
    entries = {(name, table.key): reading.entries for (name, table), reading in readings.items()}
    for (owner, table), home in readings.items():
        if owner not in owners:
            continue
        detours = (each.detour for each in _directory(owner, table, fabric, readings))
        scopes = {owner: HOME_SCOPE} | {each.route.remote: each.scope for each in detours}
        by_key = {}
        for name, scope in scopes.items():
            for rule in _rules_in(table, entries.get((name, table.key), []), scope):
                by_key[rule.match, rule.priority] = rule
        for rule in by_key.values():
            if entry := _as_written(table, rule, home):
                yield rule.id, owner, entry, rule.cell


def _rules_in(table: WovenTable, entries: list[bytes], scope: int) -> Iterator[Rule]:
    for encoded in entries:
        if (tag := tag_of(encoded)) and tag.scope == scope and tag.rule_id:
            rule = decoder_for(table).parsed_rule(wire.parsed(encoded), tag)
            if rule and not rule.is_shortcut:
                yield rule


def _as_written(table: WovenTable, rule: Rule, home: Reading) -> p4r.TableEntry | None:
    table.fill_key(entry := p4r.TableEntry(), rule.match, rule.priority)
    if rule.action.id == CHOICE and rule.action.arguments[0] in home.choices:
        entry.action.CopyFrom(home.choices[rule.action.arguments[0]])
    elif rule.action.id in table.visible.actions:
        table.visible.fill_action(entry, rule.action)
    else:
        return None
    if rule.cell in home.meters:
        entry.meter_config.CopyFrom(home.meters[rule.cell])
    return entry
