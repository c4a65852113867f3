"""A network's tables, and the rules to be written to them, in the core's terms."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.config import ControllerConfig
from p4delegate.core.events import Update
from p4delegate.errors import InputError
from p4delegate.from_settings import check_capacities, check_sharing, configured_programs
from p4delegate.model.match import Match
from p4delegate.model.writes import Op
from p4delegate.output import counted
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.rules.encoding import EntryEncoder
from p4delegate.rules.model import RuleFile
from p4delegate.rules.transfer import switch_for


class Arrival(NamedTuple):
    """A rule for a delegated table."""

    table: str
    switch: str
    update: Update
    place: str


class Refused(NamedTuple):
    place: str
    cause: str


@dataclass(slots=True)
class Workload:
    """The rules that are to be written, in their order."""

    config: ControllerConfig
    programs: Mapping[str, Program]
    arrivals: list[Arrival] = field(default_factory=list)
    kept: Counter[tuple[str, int]] = field(default_factory=Counter)
    """The entries of the tables that keep their size, by switch and table id."""
    refused: list[Refused] = field(default_factory=list)
    """By those tables."""
    files: list[tuple[str, RuleFile]] = field(default_factory=list)
    """All that the rules came from, each with the switch for the rules that name none."""
    _keys: dict[tuple[str, int, Match, int], int | None] = field(default_factory=dict)
    """Each rule's position among the arrivals, if it is there."""

    @classmethod
    def without_rules(cls, config: ControllerConfig) -> "Workload":
        """Loads the config's programs. Raises `InputError`."""
        programs = configured_programs(config)
        check_sharing(config.share, programs.values())
        check_capacities(config, programs.values())
        return cls(config, programs)

    def add(self, file: RuleFile, default: str) -> None:
        """A rule that comes again only changes its action, as in `rules load`."""
        self.files.append((default, file))
        encoder = EntryEncoder()
        for rule in counted("Rules", file.rules, len(file.rules)):
            if rule.match is None:
                continue
            place = f"{file.source}: {rule.place}"
            try:
                switch = switch_for(self.programs, rule.switch or default, place)
                self._add(p4r.TableEntry.FromString(encoder.encode(rule)), switch, place)
            except P4Error as error:
                raise InputError(f"{place}: {error.message}") from None

    def tables(self) -> dict[str, tuple[WovenTable, dict[str, int]]]:
        """By their keys, those that get rules: each with its capacity on each switch."""
        wanted = {each.table for each in self.arrivals}
        tables: dict[str, tuple[WovenTable, dict[str, int]]] = {}
        for name, program in self.programs.items():
            for number, capacity in program.capacities(self.config.switches[name].capacity).items():
                if (table := program.tables[number]).key in wanted:
                    tables.setdefault(table.key, (table, {}))[1][name] = capacity
        return tables

    def only(self, table: str) -> "Workload":
        """Returns the part for the table with this key."""
        arrivals = [each for each in self.arrivals if each.table == table]
        return Workload(self.config, self.programs, arrivals)

    def sharing(self, name: str) -> "Workload":
        """Returns the same rules, for switches that share a further table."""
        config = self.config.model_copy(update={"share": (*self.config.share, name)})
        woven = {
            each: Program(each.source, config.delegate, config.sharing)
            for each in set(self.programs.values())
        }
        programs = {switch: woven[each] for switch, each in self.programs.items()}
        return Workload(config, programs, self.arrivals)

    def for_sizing(self) -> "Workload":
        """Returns a workload that needs the same slots, and has no limit on its classes.

        In a shared table without priorities, only the first rule of each key takes a slot. Leaving
        the others out makes a trial several times quicker.
        """
        if not self.config.share:
            return self
        joining = {
            key
            for key, (table, _) in self.tables().items()
            if table.classes and not table.visible.needs_priority
        }
        first: dict[object, Arrival] = {}
        for position, each in enumerate(self.arrivals):
            key = (each.table, each.update.match) if each.table in joining else position
            first.setdefault(key, each)
        return Workload(self.config, self.programs, list(first.values())).with_any_classes()

    def with_any_classes(self) -> "Workload":
        """Returns the same rules, with no limit on the classes of shared tables."""
        config = self.config.model_copy(update={"classes": None})
        return Workload(config, self.programs, self.arrivals)

    def _add(self, entry: p4r.TableEntry, switch: str, place: str) -> None:
        program = self.programs[switch]
        number = entry.table_id
        if (schema := program.schemas.get(number)) is None:
            raise InputError(f"{place}: {switch} runs another program, without that table")
        table = program.tables.get(number)
        match, priority = (table or schema).parse_request(entry)
        key = switch, number, match, priority
        if table:
            update = Update(Op.INSERT, match, priority, table.parse_action(entry))
            if (position := self._keys.get(key)) is not None:
                self.arrivals[position] = self.arrivals[position]._replace(update=update)
                return
            self._keys[key] = len(self.arrivals)
            self.arrivals.append(Arrival(table.key, switch, update, place))
            return
        if key in self._keys:
            return
        self._keys[key] = None
        if self.kept[switch, number] < schema.size:
            self.kept[switch, number] += 1
        else:
            self.refused.append(Refused(place, program.why_full(schema)))
