"""What applications write besides delegated rules: kept in the journal, to refill a switch with."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from itertools import chain, count
from typing import Any

from finsy.proto import p4i, p4r
from google.protobuf.message import DecodeError

from p4delegate.model.sharing import FIRST_MEMBERS_RULE
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.status import Code, P4Error, invalid
from p4delegate.pipeline.program import Program
from p4delegate.runtime.persistence.hand_adopted import former_default_tables
from p4delegate.runtime.persistence.journal import Journal, damaged

COOKIE_KEY, _PROGRAM_KEY = b"cookie", b"program"
_FEW_RULES = 5000  # these are always checked, so that damage is found before a switch is touched
_METER_OF = b"meter "
_IDS = {
    "multicast_group_entry": ("multicast_group_id",),
    "clone_session_entry": ("session_id",),
    "digest_entry": ("digest_id",),
    "action_profile_member": ("action_profile_id", "member_id"),
    "action_profile_group": ("action_profile_id", "group_id"),
    "meter_entry": ("meter_id", "index"),
    "value_set_entry": ("value_set_id",),
}
_ORDER = *_IDS, "table_entry", "direct_meter_entry", "counter_entry", "direct_counter_entry"
"""None refers to a later kind."""


def kind_of(entity: p4r.Entity) -> str:
    replication = entity.packet_replication_engine_entry
    return replication.WhichOneof("type") or entity.WhichOneof("entity") or ""


def part_of(entity: p4r.Entity) -> Any:
    """The message of its kind."""
    is_replication = entity.HasField("packet_replication_engine_entry")
    holder = entity.packet_replication_engine_entry if is_replication else entity
    return getattr(holder, kind_of(entity), None)


def names_one(query: p4r.Entity) -> bool:
    """Whether a read asks for one multicast group, clone session or digest, which must exist."""
    is_such = kind_of(query) in ("multicast_group_entry", "clone_session_entry", "digest_entry")
    return is_such and bool(getattr(part_of(query), *_IDS[kind_of(query)]))


def is_permanent(entity: p4r.Entity) -> bool:
    """Whether it can only be modified, being there from the start."""
    kinds = "meter_entry", "value_set_entry", *_ORDER[-3:]
    return entity.table_entry.is_default_action or kind_of(entity) in kinds


def in_dependency_order(entities: Iterable[p4r.Entity]) -> list[p4r.Entity]:
    return sorted(entities, key=lambda entity: _ORDER.index(kind_of(entity)))


def key_of(entity: p4r.Entity) -> bytes | None:
    """Of one that its program has normalised. None for what is not kept, such as a counter."""
    kind = kind_of(entity)
    if kind == "table_entry":
        return _entry_key(entity.table_entry)
    if kind == "direct_meter_entry":
        return _METER_OF + _entry_key(entity.direct_meter_entry.table_entry)
    if kind not in _IDS:
        return None
    value = part_of(entity)
    ids = [str(getattr(value, name)).strip() for name in _IDS[kind]]
    if kind == "meter_entry" and not value.HasField("index"):
        ids[-1] = "all"
    return repr((kind, ids)).encode()


def record(journal: Journal, switch: str, update: p4r.Update) -> None:
    """Within a transaction."""
    if (key := key_of(update.entity)) is None:
        return
    if update.type == messages.DELETE:
        journal.put_entity(switch, key, None)
        journal.put_entity(switch, _METER_OF + key, None)
        return
    entity = p4r.Entity.FromString(update.entity.SerializeToString())
    entry, group = entity.table_entry, entity.action_profile_group
    if entry.HasField("meter_config"):  # apart, since it outlasts a MODIFY that does not name it
        put_meter(journal, switch, entry, entry.meter_config)
        entry.ClearField("meter_config")
    if entity.HasField("action_profile_group") and (before := journal.entity(switch, key)):
        group.max_size = p4r.Entity.FromString(before).action_profile_group.max_size
    journal.put_entity(switch, key, entity.SerializeToString())


def put_meter(
    journal: Journal, switch: str, entry: p4r.TableEntry, config: p4r.MeterConfig | None
) -> None:
    """Within a transaction. None deletes the setting."""
    value = None if config is None else messages.direct_meter(entry, config).SerializeToString()
    journal.put_entity(switch, _METER_OF + _entry_key(entry), value)


def count_entries(journal: Journal, switch: str, table_id: int) -> int:
    """Of a table that is not delegated."""
    return journal.count_entities(switch, f"({table_id}, False, ".encode())


def new_row(update: p4r.Update) -> tuple[bytes, bytes] | None:
    """The key and the value for an INSERT of a plain table entry. All else is for `record`."""
    entry = (entity := update.entity).table_entry
    if entry.table_id and update.type == messages.INSERT and not entry.HasField("meter_config"):
        return _entry_key(entry), entity.SerializeToString()
    return None


def stored(journal: Journal, switch: str) -> list[p4r.Entity]:
    values = (value for key, value in journal.entities(switch).items() if key != COOKIE_KEY)
    try:
        return [p4r.Entity.FromString(value) for value in values]
    except (DecodeError, TypeError) as error:
        raise damaged(journal.path, error) from None


def stored_default(journal: Journal, switch: str, table_id: int) -> p4r.Entity:
    """It has no action if it is the initial one."""
    initial = messages.default_entry(table_id)
    value = journal.entity(switch, _entry_key(initial.table_entry))
    return p4r.Entity.FromString(value) if value else initial


def stored_rules(
    journal: Journal, switch: str | None = None
) -> Iterator[tuple[int, str, p4r.TableEntry]]:
    for rule_id, owner, encoded in journal.rules(switch):
        try:
            yield rule_id, owner, p4r.TableEntry.FromString(encoded)
        except (DecodeError, TypeError) as error:
            raise damaged(journal.path, f"rule {rule_id}: {error}") from None


def promises(journal: Journal) -> set[tuple[str, bytes]]:
    """Returns all that applications have written, each with its place, to compare two journals.

    A table entry has the same form whether or not its table is delegated.
    """
    found = {(switch, entry) for _, switch, entry in journal.rules()}
    found.update(journal.all_pipelines())
    for place, key, value in journal.all_entities():
        if key.startswith(b"("):
            try:
                found.add((place, p4r.Entity.FromString(value).table_entry.SerializeToString()))
            except (DecodeError, TypeError) as error:
                raise damaged(journal.path, error) from None
        elif key != _PROGRAM_KEY:
            found.add((place, value))
    return found


def check_fit(journal: Journal, switch: str, program: Program) -> None:
    """Raises `P4Error` unless the program can hold all that the switch has been promised.

    Its code is RESOURCE_EXHAUSTED if a table that keeps its size is too small.
    """
    entities = stored(journal, switch)
    counts = Counter[int]()
    former_ids = former_default_tables(program.schemas.values())
    rules = (entry for *_, entry in _unchecked_rules(journal, switch, program))
    for entry in chain(rules, (e.table_entry for e in entities if e.HasField("table_entry"))):
        table = program.schemas.get(former_ids.get(entry.table_id, entry.table_id))
        if table is None:
            raise invalid(f"there are entries for table {entry.table_id}, which the program lacks")
        try:
            if not entry.is_default_action:
                table.parse_key(entry)
                counts[table.id] += 1
            if entry.action.HasField("action") or (
                entry.HasField("action") and not table.profile_id
            ):
                table.parse_action(entry)
        except P4Error as error:
            raise invalid(
                f"an entry of {table.name} does not suit the program: {error.message}"
            ) from None
    known = {0, *_ids_of(program.p4info)}
    for each in entities:
        ids = (
            each.action_profile_member.action_profile_id,
            each.action_profile_group.action_profile_id,
        )
        for number in {*ids, each.digest_entry.digest_id, each.meter_entry.meter_id} - known:
            raise invalid(f"there is a {kind_of(each)} for {number}, which the program lacks")
    _check_sizes(switch, program, counts)


def _check_sizes(switch: str, program: Program, counts: Counter[int]) -> None:
    for number, rules in counts.items():
        table = program.schemas[number]
        if number not in program.tables and rules > table.size:
            raise P4Error(
                Code.RESOURCE_EXHAUSTED,
                f"{switch} has {rules:,} rules for {table.name}, which keeps its size of"
                f" {table.size:,}, since {program.reasons[table.name]}",
            )


def refile(
    journal: Journal, switch: str, program: Program, new_id: Callable[[], int] | None = None
) -> None:
    """Within a transaction. Under another program or release, other tables may be delegated."""
    new_id = new_id or partial(next, count(journal.last_rule_id() + 1))
    for rule_id, _, entry in _unchecked_rules(journal, switch, program):
        if entry.table_id not in program.tables:
            journal.delete_rules([rule_id])
            record(journal, switch, messages.update(messages.INSERT, p4r.Entity(table_entry=entry)))
        elif rule_id >= FIRST_MEMBERS_RULE and not program.tables[entry.table_id].classes:
            journal.renumber({rule_id: (new_id(), 0)})  # or later rules would seem to be older
    normalise_keys(journal, switch, program)
    former_ids = former_default_tables(program.schemas.values())
    for entity in stored(journal, switch):
        entry = entity.table_entry
        if entry.table_id in former_ids:
            record(journal, switch, messages.update(messages.DELETE, entity))
            entry.table_id = former_ids[entry.table_id]
            record(journal, switch, messages.update(messages.MODIFY, entity))
        elif entry.table_id in program.tables and not entry.is_default_action:
            journal.put_entity(switch, _entry_key(entry), None)  # its meter's row stays
            journal.put_rules([(new_id(), switch, entry.SerializeToString(), 0)])
    note_fit(journal, switch, program)


def note_fit(journal: Journal, switch: str, program: Program) -> None:
    """Within a transaction. It spares later starts with this program a look at every rule."""
    journal.put_entity(f"{switch}/fits", _PROGRAM_KEY, _fingerprint(program))


def _unchecked_rules(
    journal: Journal, switch: str, program: Program
) -> Iterable[tuple[int, str, p4r.TableEntry]]:
    is_known = journal.entity(f"{switch}/fits", _PROGRAM_KEY) == _fingerprint(program)
    return () if is_known and journal.count(switch) > _FEW_RULES else stored_rules(journal, switch)


def _fingerprint(program: Program) -> bytes:
    shared = sorted(-number for number, table in program.tables.items() if table.classes)
    delegated = repr(sorted(program.tables) + shared).encode()
    return hashlib.sha256(program.p4info.SerializeToString(deterministic=True) + delegated).digest()


def normalise_keys(journal: Journal, switch: str, program: Program) -> None:
    """Within a transaction. An entry filed under two spellings keeps the one that Read gives."""
    if not any(table.padding.has_ranges for table in program.schemas.values()):
        return
    for key, value in journal.entities(switch).items():
        if key.removeprefix(_METER_OF).startswith(b"("):
            program.normalise(entity := p4r.Entity.FromString(value))
            if (proper := key_of(entity)) and proper != key:
                journal.rename_entity(switch, key, proper, entity.SerializeToString())


def _ids_of(p4info: p4i.P4Info) -> Iterator[int]:
    for items in p4info.action_profiles, p4info.digests, p4info.meters:
        yield from (item.preamble.id for item in items)


def _entry_key(entry: p4r.TableEntry) -> bytes:
    fields = sorted([_canonical(each.SerializeToString()) for each in entry.match])
    listed = ", ".join([text for _, text in fields])
    return f"({entry.table_id}, {entry.is_default_action}, {entry.priority}, [{listed}])".encode()


@lru_cache(4096)
def _canonical(serialised: bytes) -> tuple[int, str]:
    """Padded and unpadded values are the same key."""
    field = p4r.FieldMatch.FromString(serialised)
    kind = getattr(field, field.WhichOneof("field_match_type") or "exact")
    numbers = [
        (descriptor.name, int.from_bytes(value, "big") if isinstance(value, bytes) else value)
        for descriptor, value in kind.ListFields()
    ]
    return field.field_id, repr((field.field_id, [each for each in numbers if each[1]]))
