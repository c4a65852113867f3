"""A program between VERIFY_AND_SAVE and COMMIT, with all that has been written to it."""

from collections.abc import Sequence
from dataclasses import replace

from finsy.proto import p4r

from p4delegate.core.events import Core, Refusal, Update
from p4delegate.from_settings import core_options, delegated_table
from p4delegate.model.writes import Op
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.messages import DELETE, INSERT, MODIFY
from p4delegate.p4runtime.padding import make_writable
from p4delegate.p4runtime.status import Code, P4Error, unimplemented
from p4delegate.pipeline.program import Program
from p4delegate.runtime.northbound.entity_checks import (
    check_entity,
    check_group_use,
    is_selected,
    references,
)
from p4delegate.runtime.persistence import entities
from p4delegate.runtime.persistence.entities import is_permanent, key_of, kind_of
from p4delegate.runtime.persistence.journal import Journal
from p4delegate.runtime.persistence.refill import fill_blank, passed_through
from p4delegate.runtime.southbound.network import LiveNetwork

_COUNT = b"count "
_FULL = "no table within reach has room"


def saved_place(switch: str) -> str:
    """In the journal. No switch has such a name."""
    return f"{switch}/saved"


class SavedPipeline:
    """The switch goes on with its running program and hosts its guests, so it sees none of this.

    A rule is acknowledged if it would fit now, which a core of its own finds out.
    """

    def __init__(self, network: LiveNetwork, journal: Journal, switch: str, program: Program):
        self.program = program
        self._journal, self._switch, self._place = journal, switch, saved_place(switch)
        self._real, self._new_rule_id = network.switches[switch], network.core.new_rule_id
        self._view = network.core.view
        self._trial = _trial_core(network, switch, program)
        self._sizes = {number: table.size for number, table in program.schemas.items()}
        for entity in entities.stored(journal, self._place):
            self._reserve(messages.update(INSERT, entity))

    async def put_in_force(self) -> None:
        """Once the switch has the program. If it rejects something, the pipeline stays saved."""
        journal, switch = self._journal, self._switch
        stored = entities.stored(journal, self._place)
        rules = (e.table_entry for e in stored if not e.table_entry.is_default_action)
        await fill_blank(self._real, passed_through(self.program, stored, rules))
        with journal.promising():
            journal.clear(switch)
            for key, value in journal.entities(self._place).items():
                if not key.startswith(_COUNT):
                    journal.put_entity(switch, key, value)
            entities.refile(journal, switch, self.program, self._new_rule_id)
            journal.put_pipeline(switch, self.program.encoded)
            journal.clear(self._place)
            journal.put_pipeline(self._place, None)

    def counts(self) -> list[p4r.Update]:
        """What gives the counters their first values."""
        counts = []
        for entity in entities.in_dependency_order(entities.stored(self._journal, self._place)):
            if (entry := entity.table_entry).HasField("counter_data"):
                key = messages.key_alone(entry)
                count = p4r.DirectCounterEntry(table_entry=key, data=entry.counter_data)
                counts.append(p4r.Entity(direct_counter_entry=count))
            elif key_of(entity) is None:
                counts.append(entity)
        for each in counts:
            make_writable(messages.entry_in(each))
        return [messages.update(MODIFY, each) for each in counts]

    def write(self, updates: Sequence[p4r.Update]) -> list[P4Error | None]:
        results: list[P4Error | None] = []
        with self._journal.promising():
            for update in updates:
                try:
                    self._write(update)
                    results.append(None)
                except P4Error as error:
                    results.append(error)
        return results

    def read(self, wanted: p4r.Entity) -> list[p4r.Entity]:
        table_id = wanted.table_entry.table_id
        if wanted.HasField("digest_entry") and not wanted.digest_entry.digest_id:
            raise unimplemented("reading all digests at once")
        if wanted.table_entry.is_default_action and table_id in self.program.schemas:
            stored = entities.stored_default(self._journal, self._place, table_id)
            return [messages.canonical(self.program.in_full(stored))]
        if wanted.table_entry.match and table_id in self.program.schemas:
            self.program.schemas[table_id].parse_request(wanted.table_entry)
        self.program.normalise(wanted)
        stored_entities = entities.stored(self._journal, self._place)
        found = [messages.canonical(each) for each in stored_entities if is_selected(each, wanted)]
        if not found and entities.names_one(wanted):
            raise P4Error(Code.NOT_FOUND, f"there is no such {kind_of(wanted).replace('_', ' ')}")
        for entry in (each.table_entry for each in found if each.HasField("table_entry")):
            self.program.schemas[entry.table_id].padding.spell_out(entry)
        return found

    def _write(self, update: p4r.Update) -> None:
        entity, kind = update.entity, kind_of(update.entity).replace("_", " ")
        check_entity(self.program, update)
        self.program.normalise(entity)
        if update.type != DELETE:
            for key, error in references(self.program, entity).items():
                if not self._journal.entity(self._place, key):
                    raise error
        if (own_key := key_of(entity)) is None:  # a count, which only a saved pipeline keeps
            self._journal.put_entity(self._place, _count_key(entity), entity.SerializeToString())
            return
        exists = is_permanent(entity) or bool(self._journal.entity(self._place, own_key))
        if exists and update.type == INSERT:
            raise P4Error(Code.ALREADY_EXISTS, f"the {kind} exists; use MODIFY")
        if not exists and update.type != INSERT:
            raise P4Error(Code.NOT_FOUND, f"there is no such {kind}")
        if update.type == DELETE:
            self._release(entity, own_key)
        elif (
            update.type == MODIFY
            and entity.table_entry.match
            and not entity.table_entry.HasField("action")
        ):
            before = p4r.Entity.FromString(self._journal.entity(self._place, own_key) or b"")
            entity.table_entry.action.CopyFrom(before.table_entry.action)
        if update.type != DELETE and entity.table_entry.action.action_profile_group_id:
            (key,) = references(self.program, entity)
            group = p4r.Entity.FromString(self._journal.entity(self._place, key) or b"")
            check_group_use(self.program, entity.table_entry, group.action_profile_group)
        if not self._reserve(update):
            table = self.program.schemas[entity.table_entry.table_id]
            cause = _FULL if table.id in self.program.tables else self.program.why_full(table)
            raise P4Error(Code.RESOURCE_EXHAUSTED, cause)
        entities.record(self._journal, self._place, update)

    def _release(self, entity: p4r.Entity, key: bytes) -> None:
        if entity.HasField("table_entry"):
            count = p4r.DirectCounterEntry(table_entry=entity.table_entry)
            self._journal.put_entity(
                self._place, _count_key(p4r.Entity(direct_counter_entry=count)), None
            )
        elif any(
            key in references(self.program, e) for e in entities.stored(self._journal, self._place)
        ):
            raise P4Error(Code.UNKNOWN, "an entry or a group still uses it")  # BMv2's code

    def _reserve(self, update: p4r.Update) -> bool:
        """Takes or frees the slot of a table entry. False if there is none to take."""
        entry = update.entity.table_entry
        if not entry.table_id or entry.is_default_action or update.type == MODIFY:
            return True
        is_new = update.type == INSERT
        if table := self.program.tables.get(entry.table_id):
            key = table.parse_key(entry)
            place = table.key, self._switch
            could_join = is_new and self._view.could_join(*place, *key)
            if could_join and not self._trial.view.has_ties(*place, *key):
                return True  # the shared table has its entry already
            action = table.parse_action(entry) if is_new else None
            change = Update(Op.INSERT if is_new else Op.DELETE, *key, action)
            (result,) = self._trial.write(table.key, self._switch, [change]).results
            return not (isinstance(result, Refusal) and result.is_for_lack_of_room)
        if is_new and not self._sizes[entry.table_id]:
            return False
        self._sizes[entry.table_id] += -1 if is_new else 1
        return True


def _count_key(count: p4r.Entity) -> bytes:
    if count.HasField("counter_entry"):
        return _COUNT + b"%d %d" % (count.counter_entry.counter_id, count.counter_entry.index.index)
    return _COUNT + (key_of(p4r.Entity(table_entry=count.direct_counter_entry.table_entry)) or b"")


def _trial_core(network: LiveNetwork, switch: str, program: Program) -> Core:
    """Its tables have the slots that will be free once the switch's present rules are gone.

    An eighth of the remote ones stays in reserve: the commit places the rules in another order.
    """
    view, tables = network.core.view, {}
    sizes = program.capacities(network.switches[switch].config.capacity)
    for number, table in program.tables.items():
        free = {switch: sizes[number]}
        holders = view.switches().get(table.key, set()) - view.obstacles.down
        if view.members(table.key):
            holders = set()
            free = {switch: view.room_for_a_member(table.key, switch) * 7 // 8}
        for name in holders:
            pages = (d for d in view.delegations() if (d.table, d.owner) == (table.key, switch))
            ours = sum(each.rules for each in pages if each.route.remote == name)
            use = view.use(table.key, name)
            others = use.hosted if name == switch else use.used - ours
            free[name] = max(0, view.use(table.key, name).capacity - others) * 7 // 8
        tables[table.key] = replace(
            delegated_table(network.config, table, free), counts_rules=False
        )
    core = Core(view.fabric, core_options(network.config), tables)
    core.set_drained(view.obstacles.drained)
    return core
