"""A delegated table, as applications see it and as a switch has it."""

from dataclasses import dataclass

from finsy.proto import p4r

from p4delegate.model.match import Match, RangeMatch
from p4delegate.model.rule import Action
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.p4runtime.status import invalid
from p4delegate.pipeline.answers import CHOICE, choice_of
from p4delegate.pipeline.marker import SCOPE_BITS


@dataclass(frozen=True, slots=True, eq=False)
class WovenTable:
    """One delegated table, with the hidden tables and arrays that go with it."""

    key: str
    """The core's name for it: the same in all programs that have the same tables."""
    number: int
    """In markers."""
    added_bytes: int
    visible: TableSchema
    real: TableSchema
    directory: TableSchema
    fallback: TableSchema
    """Where its default action is, or its action profile."""
    prefix: str
    """Of the hidden names."""
    counter_id: int
    """That of the array which stands in for its direct counter."""
    meter_id: int
    """The same for its direct meter, or 0 if it has none."""
    masked_out: int
    """The bits of its key that the program hides from it. BMv2 clears them in entries too."""
    stored: TableSchema
    """The core's view of its entries. It is `visible`, unless the table is shared."""
    classes: TableSchema | None
    """The table that maps classes to the switch's actions, if it is shared."""

    @property
    def real_ids(self) -> list[int]:
        """The tables that hold its rules, its aggregation rules and its classes."""
        return [each.id for each in (self.real, self.directory, self.classes) if each]

    @property
    def counts_rules(self) -> bool:
        """Whether each rule needs a cell. Otherwise only shortcuts have them."""
        return self.visible.counts_rules

    @property
    def ask_id(self) -> int:
        """The action of its aggregation rules."""
        return self.directory.action(f"{self.prefix}ask_{self.number}").id

    def answer_id(self, *, is_at_home: bool) -> int:
        """Returns the action of its rules' entries."""
        name = "answer" if is_at_home or self.classes else "remote_answer"
        return self.real.action(f"{self.prefix}{name}_{self.number}").id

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

    def parse_real_key(self, entry: p4r.TableEntry) -> tuple[Match, int]:
        """Returns the keys that an entry of the real table matches, and its scope."""
        key, _ = self.real.parse_key(entry)
        match = Match(key.value >> SCOPE_BITS, key.mask >> SCOPE_BITS)
        if key.ranges:
            ranges = (
                each._replace(field=self.visible.layout[each.field.name]) for each in key.ranges
            )
            match = RangeMatch.narrowing(match, ranges)
        return self.visible.padding.matched(match), key.value & (1 << SCOPE_BITS) - 1

    def key_in(self, lookup: int) -> int:
        """Returns the key in what a marker or a sample carries. The best answer is above it."""
        return lookup & (1 << self.stored.layout.width) - 1

    def parse_action(self, entry: p4r.TableEntry) -> Action:
        """Returns an application's action. With an action profile, it is a choice."""
        if not self.visible.profile_id:
            return self.visible.parse_action(entry)
        if entry.action.WhichOneof("type") in (None, "action"):
            raise invalid(f"{self.visible.alias} needs a member, a group or a set of actions")
        return Action(CHOICE, (choice_of(entry.action),))

    def fill_key(self, entry: p4r.TableEntry, match: Match, priority: int) -> None:
        """Gives an entry a rule's key, as applications write it."""
        written = self.visible.padding.written(match)
        self.visible.fill_key(entry, written, priority * self.visible.needs_priority)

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

    def meter_cell(self, cell: int, config: p4r.MeterConfig | None = None) -> p4r.Entity:
        """Returns a cell of the array of meters. Without a setting, a meter is always green."""
        meter = p4r.MeterEntry(meter_id=self.meter_id, index=p4r.Index(index=cell), config=config)
        return p4r.Entity(meter_entry=meter)

    def counter_cell(self, cell: int, counts: p4r.CounterData | None = None) -> p4r.Entity:
        """Returns a cell of the array of counters."""
        index = p4r.Index(index=cell)
        return p4r.Entity(
            counter_entry=p4r.CounterEntry(counter_id=self.counter_id, index=index, data=counts)
        )
