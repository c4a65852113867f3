"""The ports that accept a marked packet."""

from finsy.proto import p4r

from p4delegate.model.rule import Action
from p4delegate.p4runtime import messages
from p4delegate.runtime.southbound.real_switch import RealSwitch


async def trust_links(real: RealSwitch, wanted: set[int]) -> None:
    """Of calls that overlap, as a reload's and a poll's may, the last one holds."""
    async with real.trusting:
        await _write_the_difference(real, wanted)


async def _write_the_difference(real: RealSwitch, wanted: set[int]) -> None:
    table = real.program.links_table
    present = await real.read([messages.all_entries(table.id)])
    by_port = {table.parse_key(entity.table_entry)[0].value: entity for entity in present}
    updates = [p4r.Update(type=messages.DELETE, entity=by_port[p]) for p in by_port.keys() - wanted]
    for port in sorted(wanted - by_port.keys()):
        updates.append(p4r.Update(type=messages.INSERT))
        table.fill_key(updates[-1].entity.table_entry, table.layout.match(port=port), 0)
        table.fill_action(updates[-1].entity.table_entry, Action(next(iter(table.actions))))
    await real.write_all(updates)
