"""Writes files of rules to a controller's switches, and reads them back."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.errors import InputError, RunError
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.application import Client
from p4delegate.p4runtime.status import Code, P4Error
from p4delegate.rules.model import FileRule, RuleFile

Connect = Callable[[str, int | None], Client]
"""Takes a switch and an election id."""
BATCH = 1000
_STAGES = {"action_profile_member": 0, "action_profile_group": 1, "table_entry": 3}
_STAGES |= {"packet_replication_engine_entry": 2}
_VALUES = 4
"""The last stage: meters, registers and counters, which are there already."""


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
    """`switch` is for the rules that name none.

    A rule that is there already gets the file's action, so a file can be loaded again.
    """
    items = [(r.place, r.switch, p4r.Entity(table_entry=r.entry)) for r in file.rules]
    for group in file.groups:
        items.append((f"group {group.multicast_group_id}", None, messages.multicast_group(group)))
    for session in file.sessions:
        items.append((f"session {session.session_id}", None, messages.clone_session(session)))
    items += [(place, None, entity) for place, entity in file.others]
    by_switch = defaultdict(list)
    for place, named, entity in items:
        if not (wanted := named or switch):
            raise InputError(f"{file.source}: {place} names no switch; choose one with --switch")
        by_switch[switch_for(switches, wanted, f"{file.source}: {place}")].append((place, entity))
    refusals, done = [], 0
    for name, its_items in by_switch.items():
        with _as_primary(connect, name) as client:
            for batch in _batches(its_items):
                places, entities = zip(*batch, strict=True)
                for place, error in zip(places, _put(client, entities), strict=True):
                    if error:
                        refusals.append(Refusal(f"{file.source}: {place}: {name}", error))
                on_progress((done := done + len(places)) / len(items))
    return refusals


def switch_for(switches: Collection[str], wanted: str, place: str) -> str:
    """In another letter case too."""
    if wanted in switches:
        return wanted
    for name in (name for name in switches if name.lower() == wanted.lower()):
        return name
    raise InputError(f"{place}: there is no switch {wanted}")


def dump(connect: Connect, switches: Sequence[str]) -> RuleFile:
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
                    file.rules += [FileRule("", entry, name) for entry in client.entries(alias)]
                if not table.has_const_default:
                    for found in client.read(messages.default_entry(table.id)):
                        if found.table_entry.action.action.action_id in table.actions:
                            file.rules.append(FileRule("", found.table_entry, name))
            for found in client.read(messages.all_multicast_groups()):
                file.groups.append(found.packet_replication_engine_entry.multicast_group_entry)
            for found in client.read(messages.all_clone_sessions()):
                file.sessions.append(found.packet_replication_engine_entry.clone_session_entry)
    return file


def _stage(entity: p4r.Entity) -> int:
    return _STAGES.get(entity.WhichOneof("entity") or "", _VALUES)


def _batches(items: list[tuple[str, p4r.Entity]]) -> Iterator[list[tuple[str, p4r.Entity]]]:
    """A switch may reorder a batch, so what others refer to goes in an earlier one."""
    items = sorted(items, key=lambda item: _stage(item[1]))
    for _, group in groupby(items, key=lambda item: _stage(item[1])):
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


def _put(client: Client, entities: Sequence[p4r.Entity]) -> list[P4Error | None]:
    kinds = [
        messages.MODIFY
        if e.table_entry.is_default_action or _stage(e) == _VALUES
        else messages.INSERT
        for e in entities
    ]
    results = client.write(
        [p4r.Update(type=k, entity=e) for k, e in zip(kinds, entities, strict=True)]
    )
    again = [n for n, error in enumerate(results) if error and error.code is Code.ALREADY_EXISTS]
    updates = [p4r.Update(type=messages.MODIFY, entity=entities[n]) for n in again]
    for index, result in zip(again, client.write(updates) if updates else (), strict=True):
        results[index] = result
    return results
