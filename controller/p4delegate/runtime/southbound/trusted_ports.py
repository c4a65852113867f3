"""The ports that accept a marked packet."""

from finsy.proto import p4r

from p4delegate.p4runtime import messages
from p4delegate.pipeline.encoding import EntryEncoder
from p4delegate.pipeline.program import Program
from p4delegate.runtime.southbound.real_switch import RealSwitch


async def trust_links(real: RealSwitch, program: Program, wanted: set[int]) -> None:
    table = program.links_table
    present = await real.read([messages.all_entries(table.id)])
    by_port = {table.parse_key(entity.table_entry)[0].value: entity for entity in present}
    updates = [p4r.Update(type=messages.DELETE, entity=by_port[p]) for p in by_port.keys() - wanted]
    updates += map(EntryEncoder(program).trust_port, sorted(wanted - by_port.keys()))
    await real.write_all(updates)
