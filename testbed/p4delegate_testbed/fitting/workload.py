"""A network's tables, and the rules to be written to them, in the core's terms."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.config import ControllerConfig
from p4delegate.core.events import Update
from p4delegate.errors import InputError
from p4delegate.from_settings import configured_programs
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
    config: ControllerConfig
    programs: Mapping[str, Program] = field(init=False)
    arrivals: list[Arrival] = field(default_factory=list)
    kept: Counter[tuple[str, int]] = field(default_factory=Counter)
    """The entries of the tables that keep their size, by switch and table id."""
    refused: list[Refused] = field(default_factory=list)
    """By those tables."""
    _keys: set[tuple[str, int, Match, int]] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.programs = configured_programs(self.config)

    def add(self, file: RuleFile, default: str) -> None:
        """A rule that comes again only changes its action, as in `rules load`."""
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

    def _add(self, entry: p4r.TableEntry, switch: str, place: str) -> None:
        program = self.programs[switch]
        number = entry.table_id
        if (schema := program.schemas.get(number)) is None:
            raise InputError(f"{place}: {switch} runs another program, without that table")
        table = program.tables.get(number)
        match, priority = (table or schema).parse_request(entry)
        if (key := (switch, number, match, priority)) in self._keys:
            return
        self._keys.add(key)
        if table:
            update = Update(Op.INSERT, match, priority, table.parse_action(entry))
            self.arrivals.append(Arrival(table.key, switch, update, place))
        elif self.kept[switch, number] < schema.size:
            self.kept[switch, number] += 1
        else:
            self.refused.append(Refused(place, program.why_full(schema)))
