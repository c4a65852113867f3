"""Reads a switch's entities, and makes them what the journal says, writing only what differs."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from finsy.proto import p4i, p4r

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.messages import DELETE, INSERT, MODIFY
from p4delegate.p4runtime.padding import make_writable
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.pipeline.program import Program
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.entities import (
    in_dependency_order,
    is_permanent,
    key_of,
    kind_of,
)
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.southbound.real_switch import RealSwitch, SwitchError

_OTHER_ENTITIES = 100_000  # for the time limit of a read


async def read_entities(
    real: RealSwitch, p4info: p4i.P4Info, table_ids: Iterable[int], *, must_read_all: bool = False
) -> list[p4r.Entity]:
    """These tables' entries and default actions, and all else that has been configured."""
    wanted = set(table_ids)
    tables = [table for table in p4info.tables if table.preamble.id in wanted]
    queries = [messages.default_entry(t.preamble.id) for t in tables if has_settable_default(t)]
    queries += [messages.all_multicast_groups(), messages.all_clone_sessions()]
    found = await real.read(queries, _OTHER_ENTITIES)
    # BMv2 cannot read a table again once an entry has a bit that the program masks out.
    for table in (each for each in tables if not each.is_const_table):
        excuse = Code.OK if must_read_all else Code.INTERNAL
        found += await _read_unless(excuse, real, messages.all_entries(table.preamble.id))
    for digest in p4info.digests:
        query = p4r.DigestEntry(digest_id=digest.preamble.id)
        found += await _read_unless(Code.NOT_FOUND, real, p4r.Entity(digest_entry=query))
    for profile in p4info.action_profiles:  # one that has action sets refuses these
        for kind in "action_profile_member", "action_profile_group":
            getattr(entity := p4r.Entity(), kind).action_profile_id = profile.preamble.id
            found += await _read_unless(Code.INVALID_ARGUMENT, real, entity)
    meters = [p4r.Entity(meter_entry=p4r.MeterEntry(meter_id=m.preamble.id)) for m in p4info.meters]
    metered = (meter.direct_table_id for meter in p4info.direct_meters)
    meters += [messages.all_meters(each) for each in metered if each in wanted]
    cells = await real.read(meters, _OTHER_ENTITIES + sum(each.size for each in p4info.meters))
    found += [each for each in cells if getattr(each, kind_of(each)).HasField("config")]
    for entity in found:
        real.program.normalise(entity)
    return found


async def _read_unless(code: Code, real: RealSwitch, query: p4r.Entity) -> list[p4r.Entity]:
    try:
        return await real.read([query], _OTHER_ENTITIES)
    except P4Error as error:
        if error.code is not code:
            raise
        return []


def has_settable_default(table: p4i.Table) -> bool:
    return not (table.const_default_action_id or table.implementation_id)


async def refill(real: RealSwitch, journal: Journal, *, is_blank: bool) -> None:
    """Writes all but the delegated tables' rules, meters and defaults, which a repair restores."""
    program = real.program
    helpers = [t.fallback.id for t in program.tables.values() if t.visible.profile_id]
    rules = (rule for *_, rule in entities.stored_rules(journal, real.name)) if helpers else ()
    wanted = passed_through(program, entities.stored(journal, real.name), rules)
    if is_blank:
        return await fill_blank(real, wanted)
    found = await read_entities(real, program.p4info, program.schemas.keys() - program.tables)
    found += await real.read([*map(messages.all_entries, helpers)], _OTHER_ENTITIES)
    found = [each for each in found if not program.is_initial(each)]
    is_adopted = real.name in journal.switches()
    return await write_in_order(real, list(_differences(wanted, found, may_delete=is_adopted)))


async def fill_blank(real: RealSwitch, wanted: list[p4r.Entity]) -> None:
    await write_in_order(real, list(_differences(wanted, [], may_delete=False)))


def passed_through(
    program: Program, stored: Iterable[p4r.Entity], rules: Iterable[p4r.TableEntry]
) -> list[p4r.Entity]:
    """What a switch must hold for these, besides what the core places."""
    wanted = []
    for entity in (each for each in stored if key_of(each) and not program.is_initial(each)):
        if messages.entry_in(entity).table_id not in program.tables:
            wanted.append(entity)
    for rule in rules:
        if (table := program.tables.get(rule.table_id)) and table.visible.profile_id:
            wanted.append(table.choice_entry(rule.action))
    return wanted


async def write_in_order(real: RealSwitch, updates: list[p4r.Update]) -> None:
    """A switch may reorder a batch, so each kind of update goes in one of its own."""
    for _, group in groupby(updates, key=lambda each: (each.type, kind_of(each.entity))):
        batch = list(group)
        for update in batch:
            make_writable(messages.entry_in(update.entity))
        for update, error in zip(batch, await real.write(batch), strict=True):
            if error and error.code is Code.ALREADY_EXISTS:  # in a table that cannot be read
                await write_in_order(real, [messages.update(MODIFY, update.entity)])
            elif error:
                what = kind_of(update.entity).replace("_", " ")
                raise SwitchError(real.name, f"it rejects an acknowledged {what}: {error.message}")


def _differences(
    wanted: list[p4r.Entity], found: list[p4r.Entity], *, may_delete: bool
) -> Iterator[p4r.Update]:
    """Extra entries go first, to make room; other extras last, when nothing refers to them."""
    ours, theirs = ({key_of(each): each for each in some} for some in (wanted, found))
    extra = [each for key, each in theirs.items() if may_delete and key not in ours]
    extra = in_dependency_order(extra)[::-1]
    yield from (undoing(e) for e in extra if kind_of(e) in ("table_entry", "direct_meter_entry"))
    for entity in in_dependency_order(ours.values()):
        if entity.table_entry.HasField("counter_data"):
            entity.table_entry.ClearField("counter_data")
        if (present := theirs.get(key_of(entity))) is None:
            yield messages.update(MODIFY if is_permanent(entity) else INSERT, entity)
        elif messages.canonical(present) != messages.canonical(entity):
            yield messages.update(MODIFY, entity)
    yield from (
        undoing(e) for e in extra if kind_of(e) not in ("table_entry", "direct_meter_entry")
    )


def undoing(entity: p4r.Entity) -> p4r.Update:
    """Deletes it, or gives it back its initial value."""
    make_writable(messages.entry_in(entity))
    if not is_permanent(entity):
        return messages.update(DELETE, entity)
    if entity.table_entry.is_default_action:
        return messages.update(MODIFY, messages.default_entry(entity.table_entry.table_id))
    update = messages.update(MODIFY, entity)
    emptied = "members" if entity.HasField("value_set_entry") else "config"
    getattr(update.entity, kind_of(entity)).ClearField(emptied)
    return update
