"""Writes a command file's registers through Thrift, since no switch here takes them otherwise."""

from collections.abc import Callable, Iterable, Iterator

from finsy.proto import p4i

from p4delegate.errors import RunError
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.rules.model import FileEntity
from p4delegate.rules.transfer import Refusal
from p4delegate_testbed.thrift.wire import RefusedError


def write_registers(
    call: Callable[..., object],
    p4info: p4i.P4Info,
    settings: Iterable[FileEntity],
    source: str,
    switch: str,
) -> Iterator[Refusal]:
    names = {each.preamble.id: each.preamble.name for each in p4info.registers}
    for place, entity in settings:
        entry = entity.register_entry
        name, value = names[entry.register_id], int.from_bytes(entry.data.bitstring, "big")
        try:
            if value >> 64:
                raise RunError("Thrift has only 64 bits for a register's value")
            if entry.HasField("index"):
                call("bm_register_write", name, entry.index.index, (value + 2**63) % 2**64 - 2**63)
            else:
                call("bm_register_reset", name)
        except (RunError, RefusedError) as error:
            cause = (
                str(error) if isinstance(error, RunError) else f"p4c has removed {name}, as unused"
            )
            yield Refusal(f"{source}: {place}: {switch}", P4Error(Code.UNIMPLEMENTED, cause), cause)
