"""Turns the journal, and the entries read from switches, into the core's terms.

Tables may be very large. So what is serialised stays so until it is needed, and goes once it is.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

from finsy.proto import p4r
from google.protobuf.message import DecodeError

from p4delegate.core.events import Findings
from p4delegate.model.rule import Rule
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry, Stray
from p4delegate.p4runtime import wire
from p4delegate.p4runtime.schema import has_notes
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline.decoding import Guests, by_scope, decoder_for
from p4delegate.pipeline.tags import Tag, read_tag, trailing_tag
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.persistence.journal import Journal, damaged
from p4delegate.runtime.slices import SLICE, Pacer
from p4delegate.runtime.southbound.network import LiveNetwork, Recovering
from p4delegate.runtime.southbound.real_switch import RealSwitch

Rows = dict[int, bytes]
"""Rules as the journal has them, by id."""

_shared = functools.lru_cache(4096)(int)  # entries that were written together have one serial


async def journalled(journal: Journal, real: RealSwitch) -> dict[str, Rows]:
    """By table."""
    tables, pacer = real.program.tables, Pacer()
    by_id = {number: Rows() for number in tables}
    for some in journal.rule_slices(real.name, SLICE):
        for rule_id, encoded in some:
            try:
                by_id[wire.table_id(encoded)][rule_id] = encoded
            except (AttributeError, KeyError, TypeError):
                raise damaged(journal.path, f"rule {rule_id} is for no table") from None
        await pacer.pause()
    return {tables[number].key: rows for number, rows in by_id.items()}


class Stock:
    """What there is of one table on its suspects."""

    def __init__(
        self, network: LiveNetwork, journal: Journal, table: WovenTable, rows: dict[str, Rows]
    ) -> None:
        """`rows` has every suspect."""
        self.table, self.suspects = table, set(rows)
        self.rules = {name: len(its) for name, its in rows.items()}
        self.found: dict[str, list[bytes]] = {}
        """The real entries of those that are up, their directories' too."""
        self.used = dict.fromkeys(rows, 0)
        self.progress = Recovering(table.visible.name)
        self._network, self._view, self._journal = network, network.core.view, journal
        self._decoder = decoder_for(table, self._view.fabric)
        self._rows, self._rules = rows, defaultdict[str, dict[int, Rule]](dict)

    async def parse_rules(self) -> None:
        table, counters, pacer = self.table, self._network.counters, Pacer()
        self.progress.begin("reading its rules", sum(self.rules.values()))
        for name, rows in self._rows.items():
            rules, ids = self._rules[name], list(rows)
            for some in (ids[start : start + SLICE] for start in range(0, len(ids), SLICE)):
                counters.open(some, are_timed=table.visible.has_idle_timeout)
                for rule_id in some:
                    rules[rule_id] = self._parse(rule_id, rows.pop(rule_id))
                self.progress.done += len(some)
                await pacer.pause()
            rows.clear()

    async def findings(self) -> Findings:
        """The switches with the fewest rules come first, so that they are served again soonest."""
        key, view = self.table.key, self._view
        delegations = (each.entry for each in view.delegations() if each.entry.table == key)
        known = [each for each in delegations if each.owner not in self.suspects]
        aggregations, by_owner = await self._sort_by_owner()
        guests = by_scope(known + aggregations)
        owners = sorted({*by_owner, *self.suspects}, key=lambda n: (len(self._rules[n]), n))
        rules = {name: self._rules[name].values() for name in self.suspects}
        entries = {n: self._entries(n, self._rules.pop(n), by_owner[n], guests) for n in owners}
        permits = self._network.writer.permits
        void = {each for each in known + aggregations if not permits.are_intact(each)}
        return Findings(self.used, rules, aggregations, entries, void)

    def _parse(self, rule_id: int, encoded: bytes) -> Rule:
        try:
            entry = p4r.TableEntry.FromString(encoded)
            match, priority = self.table.parse_key(entry)
            if has_notes(entry):
                self._network.counters.account(rule_id).take_extras(entry)
            return Rule(rule_id, match, priority, self.table.parse_action(entry))
        except (DecodeError, P4Error) as error:
            raise damaged(self._journal.path, f"rule {rule_id}: {error}") from None

    async def _sort_by_owner(
        self,
    ) -> tuple[list[AggregationEntry], dict[str, dict[str, list[bytes]]]]:
        """The aggregation rules; and the rest, by owner and switch. A stray is its switch's."""
        aggregations, owners, pacer = list[AggregationEntry](), dict[int, str](), Pacer()
        by_owner = defaultdict[str, dict[str, list[bytes]]](lambda: defaultdict(list))
        for name, rules in self._rules.items():
            owners |= dict.fromkeys(rules, name)
        view = self._view
        lenders = (
            view.concerned(self.table.key, self.suspects) | view.obstacles.down
        ) - self.suspects
        self.progress.begin("comparing its entries", sum(map(len, self.found.values())))
        for name, found in self.found.items():
            self._network.counters.forget_entries(self.table.key, name)
            for start in range(0, len(found), SLICE):
                for encoded in found[start : start + SLICE]:
                    if not (rule_id := trailing_tag(encoded)[0]):
                        entry = wire.parsed(encoded)
                        if aggregation := self._decoder.aggregation(name, entry):
                            aggregations.append(aggregation)
                            continue
                        rule_id = (read_tag(entry.metadata) or _NO_TAG).rule_id
                    owner = owners.get(rule_id) or self._known_owner(rule_id, lenders) or name
                    by_owner[owner][name].append(encoded)
                await pacer.pause()
            found.clear()
        return aggregations, by_owner

    def _known_owner(self, rule_id: int, among: set[str]) -> str | None:
        """For a rule that the core has, since its switch is no suspect."""
        if (known := self._view.rule(self.table.key, rule_id)) and known[0] in among:
            self._rules[known[0]][rule_id] = known[1]
            return known[0]
        return None

    def _entries(
        self, owner: str, rules: dict[int, Rule], found: Mapping[str, list[bytes]], guests: Guests
    ) -> Iterator[Entry]:
        def find_rule(rule_id: int) -> tuple[str, Rule] | None:
            return (owner, rule) if (rule := rules.get(rule_id)) else None

        counters, unknown = self._network.counters, []
        for name, its in found.items():
            while its:
                entry = self._decoder.decode(name, encoded := its.pop(), find_rule, guests)
                self.progress.done += 1
                if isinstance(entry, RuleEntry):
                    rule_id, serial = trailing_tag(encoded)
                    counters.take_over(entry, _shared(serial if rule_id else _tag(encoded).serial))
                elif isinstance(entry, Stray) and name == owner and _may_be_adopted(entry, encoded):
                    unknown.append(entry)
                    continue
                yield entry
        yield from _with_successors(unknown, rules.values())
        rules.clear()


_NO_TAG = Tag(0, 0, 0)


def _tag(encoded: bytes) -> Tag:
    return read_tag(wire.parsed(encoded).metadata) or _NO_TAG


def _may_be_adopted(stray: Stray, encoded: bytes) -> bool:
    return not (stray.is_in_directory or _tag(encoded).is_shortcut)


def _with_successors(strays: list[Stray], rules: Iterable[Rule]) -> Iterator[Stray]:
    """An untagged entry that equals a rule is what that rule was adopted from."""
    ids = {(rule.match, rule.priority): rule.id for rule in rules} if strays else {}
    return (each._replace(replaces=ids.pop((each.match, each.priority), 0)) for each in strays)
