"""A delegated table, as applications see it and as a switch has it."""

from dataclasses import dataclass

from finsy.proto import p4r

from p4delegate.model.match import Match, RangeMatch
from p4delegate.model.order import Lookup
from p4delegate.model.rule import Action
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import invalid
from p4delegate.pipeline.answers import CHOICE, choice_of, meter_of
from p4delegate.pipeline.marker import SCOPE_BITS


@dataclass(frozen=True, slots=True, eq=False)
class WovenTable:
    key: str
    """The core's name for it: the same in all programs that have the same tables."""
    number: int
    """In markers."""
    lookup: Lookup
    added_bytes: int
    visible: TableSchema
    real: TableSchema
    regions: TableSchema
    """Where its aggregation rules are: its directory, or the real table itself."""
    fallback: TableSchema
    """Where its default action is, or its action profile."""
    prefix: str
    """Of the hidden names."""
    meters: TableSchema | None = None
    """Where its direct meter is. Only the rules whose meter has a setting have an entry there."""
    masked_out: int = 0
    """The bits of its key that the program hides from it. BMv2 clears them in entries too."""

    @property
    def real_ids(self) -> list[int]:
        """The tables that hold its rules and its aggregation rules."""
        return list(dict.fromkeys([self.real.id, self.regions.id]))

    def parse_key(self, entry: p4r.TableEntry) -> tuple[Match, int]:
        """The keys that it matches, and the core's priority: without one, a longer prefix wins."""
        written, priority = self.visible.parse_key(entry)
        if written.value & self.masked_out:
            cleared = Match(written.value & ~self.masked_out, written.mask)
            written = RangeMatch.narrowing(cleared, written.ranges)
        priority, padding = priority or written.mask.bit_count() + 1, self.visible.padding
        return padding.matched(written) if padding.shifts_prefixes else written, priority

    def parse_request(self, entry: p4r.TableEntry) -> tuple[Match, int]:
        if self.visible.padding.has_ranges:
            self.visible.padding.check_ranges(entry)
        return self.parse_key(entry)

    def parse_real_key(self, entry: p4r.TableEntry) -> tuple[Match, Match, TableSchema]:
        """What applications see of it, its hidden field, and the table that it is in."""
        schema = self.real if entry.table_id == self.real.id else self.regions
        key, layout = schema.parse_key(entry)[0], self.visible.layout
        match = Match(key.value >> SCOPE_BITS, key.mask >> SCOPE_BITS)
        if key.ranges:
            match = RangeMatch.narrowing(
                match, (r._replace(field=layout[r.field.name]) for r in key.ranges)
            )
        if schema is self.real:  # a directory has masks in place of prefixes
            match = self.visible.padding.matched(match)
        return match, schema.layout[self.prefix + "scope"].of(key), schema

    def key_in(self, lookup: int) -> int:
        """A marker has the first field in the lowest bits, and a match has it in the highest."""
        key = 0
        for field in self.visible.layout:
            key, lookup = key | (lookup & field.full_mask) << field.shift, lookup >> field.width
        return key

    def parse_action(self, entry: p4r.TableEntry) -> Action:
        if not self.visible.profile_id:
            action = self.visible.parse_action(entry)
        elif entry.action.WhichOneof("type") in (None, "action"):
            raise invalid(f"{self.visible.alias} needs a member, a group or a set of actions")
        else:
            action = Action(CHOICE, (choice_of(entry.action),))
        if self.meters:
            return Action(action.id, (*action.arguments, meter_of(*self.parse_key(entry))))
        return action

    def fill_action(self, entry: p4r.TableEntry, action: Action) -> None:
        """Not for a table with an action profile."""
        self.visible.fill_action(
            entry, Action(action.id, action.arguments[:-1]) if self.meters else action
        )

    def fill_key(self, entry: p4r.TableEntry, match: Match, priority: int) -> None:
        written = self.visible.padding.written(match)
        self.visible.fill_key(entry, written, priority * self.lookup.has_priorities)

    def in_fallback(self, default: p4r.Entity) -> p4r.Entity:
        """The default entry, where the real switch has it."""
        moved = p4r.Entity(table_entry=default.table_entry)
        moved.table_entry.table_id = self.fallback.id
        moved.table_entry.ClearField("counter_data")
        return moved

    def choice_entry(self, action: p4r.TableAction) -> p4r.Entity:
        """What leads from a rule's answer to the action profile."""
        entry = p4r.TableEntry(action=action)
        self.fallback.fill_key(entry, self.fallback.layout.match(choice=choice_of(action)), 0)
        return p4r.Entity(table_entry=entry)

    def meter_entry(self, meter: int) -> p4r.TableEntry:
        """What leads from a rule's answer to its meter."""
        assert self.meters
        self.meters.fill_key(entry := p4r.TableEntry(), self.meters.layout.match(choice=meter), 0)
        self.meters.fill_action(entry, Action(self.meters.action(self.prefix + "metered").id))
        return entry

    def meter_in(self, entry: p4r.TableEntry) -> int:
        """The reverse."""
        assert self.meters
        return self.meters.parse_key(entry)[0].value
