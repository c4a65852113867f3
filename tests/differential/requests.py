"""Random updates and reads for any P4Info. Ids and values are small, so that they meet."""

from finsy.proto import p4i, p4r

from p4delegate.model.match import Match, Range, RangeMatch
from p4delegate.model.rule import Action
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.messages import DELETE, INSERT, MODIFY
from p4delegate.p4runtime.schema import table_schemas

VALUES = 24
KEYS_PER_TABLE = 30
_OWN_KEYS = 2
_IDS = 4
_BOUNDLESS = 10**8  # a meter's colour must not depend on the clock


class Requests:
    def __init__(self, p4info, rng):
        self._p4info, self._rng = p4info, rng
        self._tables = list(table_schemas(p4info).values())
        self._keys = {t: [self._new_key(t) for _ in range(KEYS_PER_TABLE)] for t in self._tables}
        self._kinds = [self._multicast_group, self._clone_session, self._default_entry]
        self._kinds += [self._member, self._member, self._group] * bool(p4info.action_profiles)
        optional = {
            self._counter: p4info.counters,
            self._meter: p4info.meters,
            self._digest: p4info.digests,
            self._direct_counter: p4info.direct_counters,
            self._direct_meter: p4info.direct_meters,
        }
        self._kinds += [kind for kind, declared in optional.items() if declared]

    def updates(self):
        rng = self._rng
        table, count = rng.choice(self._tables), rng.choice([1, 1, 1, 2, 4, 9])
        return [
            rng.choice(self._kinds)() if rng.random() < 0.35 else self._entry(table)
            for _ in range(count)
        ]

    def entries(self):
        """Returns a batch of updates to one table's entries."""
        table = self._rng.choice(self._tables)
        return [self._entry(table) for _ in range(self._rng.choice([1, 2, 4, 9]))]

    def entry_of(self, table_id):
        """Returns an update to an entry of this table."""
        return self._entry(self._table(table_id))

    def replace_some_keys(self):
        """Draws a few of each table's keys anew, so that other clients do not have them."""
        for table, keys in self._keys.items():
            keys[-_OWN_KEYS:] = [self._new_key(table) for _ in range(_OWN_KEYS)]

    def filling(self, draws_a_key):
        """Returns enough inserts to overfill every table."""
        choices = 4 * _IDS * len(self._p4info.action_profiles)
        updates = [kind() for kind in (self._member, self._group) for _ in range(choices)]
        updates += [
            self._entry(t) for t in self._tables for _ in range(draws_a_key * KEYS_PER_TABLE)
        ]
        return [each for each in updates if each.type == INSERT]

    def read(self):
        """Of one entity, of all that have its table, profile or array, or of all of its kind."""
        entity = self.updates()[0].entity
        part = getattr(entity, entity.WhichOneof("entity"))
        if entity.HasField("packet_replication_engine_entry"):
            part = getattr(part, part.WhichOneof("type"))
        part = getattr(part, "table_entry", part)
        naming = [field.name for field, _ in part.ListFields() if _is_part_of_the_key(field.name)]
        if not entity.table_entry.is_default_action:
            naming = naming[: self._rng.choice([0, 1, len(naming)])]
        if "match" not in naming:
            naming = [name for name in naming if name != "priority"]
        for name in {field.name for field, _ in part.ListFields()} - {*naming}:
            part.ClearField(name)
        for each in entity.direct_counter_entry, entity.direct_meter_entry:
            for field, _ in each.ListFields():
                if field.name != "table_entry":
                    each.ClearField(field.name)
        return entity

    def read_of_everything(self):
        queries = [messages.all_entries(0)]
        queries += [messages.all_multicast_groups(), messages.all_clone_sessions()]
        queries += [messages.default_entry(t.id) for t in self._tables if not t.profile_id]
        kinds = "action_profile_member", "action_profile_group", "meter_entry", "direct_meter_entry"
        queries += [p4r.Entity(**{kind: {}}) for kind in kinds]
        digests = ({"digest_id": each.preamble.id} for each in self._p4info.digests)
        return queries + [p4r.Entity(digest_entry=each) for each in digests]

    def _new_key(self, table):
        rng, parts, ranges = self._rng, [], []
        optional = [field for field, kind in table.fields.values() if kind != "exact"]
        tested = rng.sample(optional, min(len(optional), rng.randint(1, 2)))
        for field, kind in table.fields.values():
            value = rng.randrange(min(VALUES, field.full_mask + 1))
            if kind == "exact" and optional:
                value %= 16  # BMv2 cannot read a table back if the program masks a bit of an entry
            elif kind != "exact" and field not in tested:
                continue
            if kind == "ternary":
                parts.append(field.matching(value, rng.randint(1, 7) & field.full_mask or 1))
            elif kind == "lpm":
                open_bits = field.width - rng.randint(1, 4)
                parts.append(
                    field.matching(
                        value << open_bits & field.full_mask, -1 << open_bits & field.full_mask
                    )
                )
            elif kind == "range":
                ranges.append(Range(field, value, value + rng.randrange(6)))
            else:
                parts.append(field.matching(value))
        match = Match(sum(part.value for part in parts), sum(part.mask for part in parts))
        priority = rng.randint(1, 10**9) * table.needs_priority  # the spec leaves ties open
        table.fill_key(key := p4r.TableEntry(), RangeMatch.narrowing(match, ranges), priority)
        return key

    def _key(self, table):
        return p4r.TableEntry.FromString(self._rng.choice(self._keys[table]).SerializeToString())

    def _action(self, table):
        usable = [a for a in table.actions.values() if a.scope == p4i.ActionRef.TABLE_AND_DEFAULT]
        action, entry = self._rng.choice(usable), p4r.TableEntry()
        arguments = tuple(self._id() % (1 << each.width) for each in action.parameters)
        table.fill_action(entry, Action(action.id, arguments))
        return entry.action

    def _id(self):
        return self._rng.randint(1, _IDS)

    def _one_of(self, declared):
        return self._rng.choice(declared).preamble.id

    def _table(self, number):
        return next(t for t in self._tables if number in (t.id, t.profile_id))

    def _change(self, **entity):
        kind = self._rng.choice([INSERT] * 5 + [MODIFY, MODIFY, DELETE])
        return p4r.Update(type=kind, entity=entity)

    def _entry(self, table):
        entry = self._key(table)
        if table.profile_id:
            kind = self._rng.choice(["member", "member", "group"])
            setattr(entry.action, f"action_profile_{kind}_id", self._id())
        else:
            entry.action.CopyFrom(self._action(table))
        entry.metadata = self._rng.randbytes(self._rng.choice([0, 0, 3]))
        update = self._change(table_entry=entry)
        if table.has_meter and update.type == INSERT:  # or BMv2 gives it a deleted entry's rate
            update.entity.table_entry.meter_config.CopyFrom(p4r.MeterConfig(**self._rate()))
        return update

    def _default_entry(self):
        table = self._rng.choice([each for each in self._tables if not each.profile_id])
        entity = messages.default_entry(table.id)
        if self._rng.random() < 0.8:
            entity.table_entry.action.CopyFrom(self._action(table))
        return messages.update(MODIFY, entity)

    def _member(self):
        profile = self._one_of(self._p4info.action_profiles)
        action = self._action(self._table(profile)).action
        member = {"action_profile_id": profile, "member_id": self._id(), "action": action}
        return self._change(action_profile_member=member)

    def _group(self):
        """Of one member, since the spec leaves a selector's choice open."""
        group = {"action_profile_id": self._one_of(self._p4info.action_profiles)}
        group |= {"group_id": self._id(), "members": [{"member_id": self._id(), "weight": 1}]}
        return self._change(action_profile_group=group)

    def _replicas(self):
        ports = self._rng.sample(range(1, _IDS + 1), self._rng.randint(1, 3))
        return [{"egress_port": port, "instance": 1} for port in ports]

    def _multicast_group(self):
        group = {"multicast_group_id": self._id(), "replicas": self._replicas()}
        return self._change(packet_replication_engine_entry={"multicast_group_entry": group})

    def _clone_session(self):
        session = {"session_id": self._id(), "replicas": self._replicas()}
        return self._change(packet_replication_engine_entry={"clone_session_entry": session})

    def _digest(self):
        config = {"max_list_size": self._id()}
        return self._change(
            digest_entry={"digest_id": self._one_of(self._p4info.digests), "config": config}
        )

    def _counts(self):
        return {"packet_count": self._id(), "byte_count": 100 * self._id()}

    def _rate(self):
        return dict.fromkeys(("cir", "cburst", "pir", "pburst"), _BOUNDLESS * self._id())

    def _counter(self):
        cell = {
            "counter_id": self._one_of(self._p4info.counters),
            "index": {"index": self._id() - 1},
        }
        return p4r.Update(type=MODIFY, entity={"counter_entry": cell | {"data": self._counts()}})

    def _meter(self):
        cell = {"meter_id": self._one_of(self._p4info.meters), "index": {"index": self._id() - 1}}
        return p4r.Update(type=MODIFY, entity={"meter_entry": cell | {"config": self._rate()}})

    def _direct_counter(self):
        key = self._key(self._table(self._rng.choice(self._p4info.direct_counters).direct_table_id))
        counter = {"table_entry": key, "data": self._counts()}
        return p4r.Update(type=MODIFY, entity={"direct_counter_entry": counter})

    def _direct_meter(self):
        key = self._key(self._table(self._rng.choice(self._p4info.direct_meters).direct_table_id))
        meter = {"table_entry": key, "config": self._rate()}
        return p4r.Update(type=MODIFY, entity={"direct_meter_entry": meter})


def _is_part_of_the_key(name):
    return name.endswith("_id") or name in ("match", "priority", "index", "is_default_action")
