"""On first contact with a switch, takes what it has as acknowledged."""

from collections.abc import Iterator, Sequence

from finsy.proto import p4r

from p4delegate.model.fabric import Fabric
from p4delegate.model.order import SCOPES
from p4delegate.p4runtime import messages
from p4delegate.pipeline.answers import CHOICE, choice_of
from p4delegate.pipeline.decoding import by_scope, decoder_for
from p4delegate.pipeline.marker import GUEST
from p4delegate.pipeline.tags import read_tag
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.first_contact import WouldWipeError
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.refill import has_settable_default, read_entities
from p4delegate.runtime.southbound.real_switch import RealSwitch

Readings = dict[tuple[str, WovenTable], list[p4r.TableEntry]]
"""Real entries, by switch and table."""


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
    """Its delegated tables, with the action profiles' choices and the meters' settings."""
    tables = real.program.tables.values()
    ids = {n: t for t in tables for n in t.real_ids + [t.fallback.id] * bool(t.visible.profile_id)}
    readings = {(real.name, table): list[p4r.TableEntry]() for table in tables}
    for entity in await real.read([*map(messages.all_entries, ids)], sum(real.sizes.values())):
        readings[real.name, ids[entity.table_entry.table_id]].append(entity.table_entry)
    for (_, table), entries in readings.items():
        if table.meters:
            query = p4r.TableEntry(table_id=table.meters.id, meter_config=p4r.MeterConfig())
            found = await real.read([p4r.Entity(table_entry=query)], table.meters.size)
            entries += [entity.table_entry for entity in found]
    return readings


def check_guests_were_read(real: RealSwitch, fabric: Fabric, readings: Readings) -> None:
    """Raises `WouldWipeError` if a switch that is being adopted has rules where nobody looked."""
    if real.may_be_overwritten:
        return
    were_read = {name for name, _ in readings}
    for table in real.program.tables.values():
        for entry in readings[real.name, table]:
            found = decoder_for(table, fabric).aggregation(real.name, entry)
            if found and found.route.ports and found.route.remote not in were_read:
                raise WouldWipeError(
                    real.name,
                    f"it has rules of {table.visible.name} behind its port {found.route.ports[0]},"
                    " on a switch that cannot be reached",
                    'start with all the "switches" and "links" that it had',
                )


def adopt_rules(
    journal: Journal, fabric: Fabric, newcomers: Sequence[str], readings: Readings
) -> int:
    """Tells how many there were. A rule keeps the id in its tag, so that its entry can stay."""
    taken = {rule_id for rule_id, _, _ in journal.rules()}
    found = list(_rules_of(newcomers, readings, fabric))
    next_id, rows = max([0, *taken, *(rule_id for rule_id, _, _ in found)]) + 1, []
    for rule_id, switch, entry in found:
        if not rule_id or rule_id in taken:
            rule_id, next_id = next_id, next_id + 1
        taken.add(rule_id)
        rows.append((rule_id, switch, entry))
    with journal.transaction():
        for _, switch, entry in (row for row in rows if row[2].HasField("meter_config")):
            entities.put_meter(journal, switch, entry, entry.meter_config)
            entry.ClearField("meter_config")
        journal.put_rules((n, switch, entry.SerializeToString()) for n, switch, entry in rows)
        for name in newcomers:
            journal.put_switch(name, is_drained=False)
    return len(rows)


def _rules_of(
    owners: Sequence[str], readings: Readings, fabric: Fabric
) -> Iterator[tuple[int, str, p4r.TableEntry]]:
    """Wherever they are, each once, as an application would have written them. 0 is no id."""
    guests, choices, seen = dict[tuple[str, str, int], str](), dict[int, p4r.TableAction](), set()
    for (name, table), entries in readings.items():
        aggregations = (decoder_for(table, fabric).aggregation(name, each) for each in entries)
        guests |= {
            (table.key, *key): e.owner for key, e in by_scope([*filter(None, aggregations)]).items()
        }
        choices |= {
            choice_of(e.action): e.action for e in entries if e.table_id == table.fallback.id
        }
    settings = {
        (name, table.key, table.meter_in(entry)): entry.meter_config
        for (name, table), entries in readings.items()
        for entry in entries
        if table.meters and entry.HasField("meter_config")
    }
    for (name, table), entries in readings.items():
        for entry in (each for each in entries if each.table_id == table.real.id):
            match, scope, action, _ = decoder_for(table, fabric).parts(entry)
            owner = (
                guests.get((table.key, name, scope.value % SCOPES)) if scope.value & GUEST else name
            )
            tag = read_tag(entry.metadata)
            key = owner, table.key, match, tag.priority if tag else entry.priority
            is_known = (
                action.arguments[0] in choices
                if action.id == CHOICE
                else action.id in table.visible.actions
            )
            is_rule = is_known and not (tag and tag.is_shortcut)
            if owner is None or owner not in owners or key in seen or not is_rule:
                continue
            seen.add(key)
            rule = p4r.TableEntry()
            table.fill_key(rule, *key[2:])
            if action.id == CHOICE:
                rule.action.CopyFrom(choices[action.arguments[0]])
            else:
                table.fill_action(rule, action)
            if table.meters and (meter := (owner, table.key, action.arguments[-1])) in settings:
                rule.meter_config.CopyFrom(settings[meter])
            if tag is None:
                rule.metadata, rule.idle_timeout_ns = entry.metadata, entry.idle_timeout_ns
            yield tag.rule_id if tag else 0, owner, rule
