"""Writes files of rules to a controller's switches, and reads them back."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.errors import InputError, RunError
from p4delegate.output import counted
from p4delegate.p4runtime import messages, wire
from p4delegate.p4runtime.application import Client
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.rules.encoding import EntryEncoder
from p4delegate.rules.model import FileEntity, FileRule, RuleFile, encode_action

Connect = Callable[[str, int | None], Client]
"""Takes a switch and an election id."""
BATCH = 1000
_RULES = 3
_STAGES = {
    "action_profile_member": 0,
    "action_profile_group": 1,
    "packet_replication_engine_entry": 2,
    "table_entry": _RULES,
}
_VALUES = 4
"""The last stage: meters, registers and counters, which are there already."""
_Item = FileRule | FileEntity


class Refusal(NamedTuple):
    place: str
    error: P4Error
    cause: str = "this switch cannot do that through P4Runtime"
    """If the error is UNIMPLEMENTED."""

    def __str__(self) -> str:
        if self.error.code is Code.UNIMPLEMENTED:
            return f"{self.place}: {self.cause}"
        return f"{self.place}: {self.error.message}"


def load(
    connect: Connect,
    switches: Collection[str],
    file: RuleFile,
    switch: str | None,
    on_progress: Callable[[float], None] = lambda _: None,
) -> list[Refusal]:
    """Writes a file, and returns what was refused. `switch` is for the rules that name none.

    A rule that is there already gets the file's action, so a file can be loaded again.
    """
    by_switch = _by_switch(file, switches, switch)
    total = sum(map(len, by_switch.values()))
    refusals = []
    done = 0
    for name, items in by_switch.items():
        with _as_primary(connect, name) as client:
            for batch in _batches(items):
                for item, error in zip(batch, _put(client, batch), strict=True):
                    if error:
                        refusals.append(Refusal(f"{file.source}: {item.place}: {name}", error))
                done += len(batch)
                on_progress(done / total)
    return refusals


def updates_for(
    file: RuleFile, switches: Collection[str], default: str
) -> Iterator[tuple[str, str, p4r.Update]]:
    """Yields the writes that `load` would try first, each after its switch and its place."""
    encoder = EntryEncoder()
    for name, items in _by_switch(file, switches, default).items():
        for item in sorted(items, key=_stage):
            update = _update(item, _first_try(item), encoder)
            if isinstance(update, bytes):
                [update] = p4r.WriteRequest.FromString(update).updates
            yield name, item.place, update


def _by_switch(
    file: RuleFile, switches: Collection[str], default: str | None
) -> dict[str, list[_Item]]:
    items: list[_Item] = [*file.rules]
    for group in file.groups:
        place = f"group {group.multicast_group_id}"
        items.append(FileEntity(place, messages.multicast_group(group)))
    for session in file.sessions:
        items.append(FileEntity(f"session {session.session_id}", messages.clone_session(session)))
    items += file.others
    by_switch = defaultdict[str, list[_Item]](list)
    for item in items:
        place = f"{file.source}: {item.place}"
        named = item.switch if isinstance(item, FileRule) else None
        if not (wanted := named or default):
            raise InputError(f"{place} names no switch; choose one with --switch")
        by_switch[switch_for(switches, wanted, place)].append(item)
    return by_switch


def switch_for(switches: Collection[str], wanted: str, place: str) -> str:
    """In another letter case too."""
    if wanted in switches:
        return wanted
    for name in (name for name in switches if name.lower() == wanted.lower()):
        return name
    raise InputError(f"{place}: there is no switch {wanted}")


def dump(connect: Connect, switches: Sequence[str]) -> RuleFile:
    """Returns the rules, groups and sessions that applications see on the switches."""
    file = RuleFile("dump")
    for name in switches:
        with connect(name, None) as client:
            for alias, table in client.tables.items():
                if table.profile_id:
                    if client.entries(alias):
                        file.warnings.append(
                            f"{name}: {alias} is left out: no rule file can hold an action profile"
                        )
                    continue
                if not table.is_const:
                    file.rules += _rules_of(client.entries(alias), table, name)
                if not table.has_const_default:
                    for found in client.read(messages.default_entry(table.id)):
                        if found.table_entry.action.action.action_id in table.actions:
                            file.rules += _rules_of([found.table_entry], table, name)
            for found in client.read(messages.all_multicast_groups()):
                file.groups.append(found.packet_replication_engine_entry.multicast_group_entry)
            for found in client.read(messages.all_clone_sessions()):
                file.sessions.append(found.packet_replication_engine_entry.clone_session_entry)
    return file


def _rules_of(entries: list[p4r.TableEntry], table: TableSchema, switch: str) -> Iterator[FileRule]:
    actions: dict[bytes, bytes] = {}
    for entry in counted(f"Rules of {switch}", entries, len(entries)):
        match, priority = (None, 0) if entry.is_default_action else table.parse_key(entry)
        call = entry.action.SerializeToString()
        if call not in actions:
            actions[call] = encode_action(entry.action)
        yield FileRule("", table, match, priority, actions[call], switch)


def _stage(item: _Item) -> int:
    if isinstance(item, FileRule):
        return _RULES
    return _STAGES.get(item.entity.WhichOneof("entity") or "", _VALUES)


def _batches(items: list[_Item]) -> Iterator[list[_Item]]:
    """A switch may reorder a batch, so what others refer to goes in an earlier one."""
    for _, group in groupby(sorted(items, key=_stage), key=_stage):
        stage = list(group)
        yield from (stage[start : start + BATCH] for start in range(0, len(stage), BATCH))


def _as_primary(connect: Connect, switch: str) -> Client:
    busy = RunError(f"{switch}: an application is connected as its primary; stop that first")
    try:
        client = connect(switch, 1)
    except P4Error as error:
        raise (busy if error.code is Code.INVALID_ARGUMENT else error) from None
    if not client.is_primary:
        client.close()
        raise busy
    return client


def _put(client: Client, items: Sequence[_Item]) -> list[P4Error | None]:
    """Inserts the items, and modifies those that turn out to be there."""
    encoder = EntryEncoder()
    results = client.write([_update(item, _first_try(item), encoder) for item in items])
    again = [n for n, error in enumerate(results) if error and error.code is Code.ALREADY_EXISTS]
    updates = [_update(items[n], messages.MODIFY, encoder) for n in again]
    for index, result in zip(again, client.write(updates) if updates else (), strict=True):
        results[index] = result
    return results


def _first_try(item: _Item) -> p4r.Update.Type.ValueType:
    """Returns MODIFY for what is always there: a default entry, or a value."""
    is_there = item.match is None if isinstance(item, FileRule) else _stage(item) == _VALUES
    return messages.MODIFY if is_there else messages.INSERT


def _update(
    item: _Item, kind: p4r.Update.Type.ValueType, encoder: EntryEncoder
) -> p4r.Update | bytes:
    if isinstance(item, FileRule):
        return wire.update(kind, encoder.encode(item))
    return p4r.Update(type=kind, entity=item.entity)
