"""Keeps each rule's counts, while the entries that do the counting come and go."""

import itertools
import secrets
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from finsy.proto import p4r

from p4delegate.core.view import View
from p4delegate.model.writes import RuleEntry
from p4delegate.p4runtime import wire
from p4delegate.pipeline.tags import FIELD_BYTES, Tag, read_tag, tag_field, trailing_tag

_Place = tuple[str, str]
"""A table and a switch."""


@dataclass(slots=True)
class Account:
    """What is known about a rule besides its match, priority and action."""

    last_hit: float
    metadata: bytes = b""
    controller_metadata: int = 0
    idle_timeout_ns: int = 0
    packets: int = 0
    bytes: int = 0
    reported_idle: float = 0.0
    unrated_bytes: int = 0

    def take_extras(self, entry: p4r.TableEntry) -> None:
        self.metadata, self.controller_metadata = entry.metadata, entry.controller_metadata
        if self.idle_timeout_ns != entry.idle_timeout_ns:
            self.idle_timeout_ns, self.last_hit = entry.idle_timeout_ns, time.monotonic()


@dataclass(slots=True)
class _Reading:
    """What one entry had counted."""

    time: float
    packets: int = 0
    bytes: int = 0


class RuleCounters:
    """Each real entry carries a tag in its `metadata`, which no other entry ever has.

    Most rules of a large table are never hit. Those cost two slots in dictionaries, and no object.
    """

    def __init__(self, view: View, added_bytes: Callable[[RuleEntry], int]) -> None:
        self._view, self._added_bytes = view, added_bytes
        self.packets = Counter[RuleEntry]()
        """What has been counted since someone last cleared this."""
        self._accounts: dict[int, Account] = {}
        self._unrated_since: dict[int, float] = {}
        """Of every rule."""
        self._next_serials = itertools.count(secrets.randbits(31))
        self._serials = defaultdict[_Place, dict[int, dict[int, int]]](dict)
        """By delegation and rule."""
        self._twins = defaultdict[_Place, dict[tuple[int, int], tuple[int, int]]](dict)
        """The priority and serial of a rule's second entry in a page, if a crash has left one."""
        self._shortcuts = defaultdict[_Place, dict[int, RuleEntry]](dict)
        self._shortcut_serials: dict[RuleEntry, int] = {}
        self._readings = defaultdict[_Place, dict[Tag, _Reading]](dict)
        """They outlast their entries for a while, so that a stale reading does no harm."""

    def open(self, rule_ids: Sequence[int], *, are_timed: bool) -> None:
        """For new rules. If `are_timed`, applications may ask when each was last hit."""
        now = time.monotonic()
        self._unrated_since |= {each: now for each in rule_ids if each not in self._unrated_since}
        if are_timed:
            self._accounts |= {n: Account(now) for n in rule_ids if n not in self._accounts}

    def close(self, rule_id: int) -> None:
        self._accounts.pop(rule_id, None)
        self._unrated_since.pop(rule_id, None)

    def is_open(self, rule_id: int) -> bool:
        return rule_id in self._unrated_since

    def account(self, rule_id: int) -> Account:
        """To be changed."""
        if (account := self._accounts.get(rule_id)) is None:
            account = self._accounts[rule_id] = Account(time.monotonic())
        return account

    def statement(self, rule_id: int) -> Account:
        """To be looked at."""
        return self._accounts.get(rule_id, _BLANK)

    def take_rates(
        self, rule_ids: Iterable[int], period_s: float, least_s: float
    ) -> dict[int, float]:
        """Bits in a period since the last call, for the rules that have had `least_s` to count."""
        now, rates = time.monotonic(), {}
        for rule_id in rule_ids:
            if (seconds := now - self._unrated_since.get(rule_id, now)) > least_s:
                self._unrated_since[rule_id], rates[rule_id] = now, 0.0
                if (account := self._accounts.get(rule_id)) and account.unrated_bytes:
                    rates[rule_id] = 8 * account.unrated_bytes / seconds * period_s
                    account.unrated_bytes = 0
        return rates

    def tagger(self, table: str, switch: str) -> Callable[[RuleEntry, bool], bytes]:
        """For one Write. It takes an entry, and whether that is new, and gives its tag field."""
        by_delegation = self._serials[table, switch]
        fresh = defaultdict[int, int](self._new_serial)  # shared, to save memory

        def tag(entry: RuleEntry, is_new: bool) -> bytes:
            _, _, _, (rule_id, _, priority, _), delegation, _, cut = entry
            if cut is not None:
                self.take_over(entry, serial := self._new_serial())
            elif is_new or (serial := by_delegation.get(delegation, {}).get(rule_id, -1)) < 0:
                serial = by_delegation.setdefault(delegation, {})[rule_id] = fresh[delegation]
            return tag_field(rule_id, priority, serial, cut is not None)

        return tag

    def take_over(self, entry: RuleEntry, serial: int) -> None:
        """Of an entry that was found."""
        place = entry.table, entry.switch
        if entry.cut is None:
            serials = self._serials[place].setdefault(entry.delegation, {})
            if serials.setdefault(entry.rule.id, serial) != serial:
                self._twins[place][entry.delegation, entry.rule.id] = entry.priority, serial
        else:
            self._shortcuts[place][serial], self._shortcut_serials[entry] = entry, serial

    def forget(self, entry: RuleEntry) -> None:
        """It has been deleted. One with another priority may have taken its place."""
        place, rule_id = (entry.table, entry.switch), entry.rule.id
        if entry.cut is not None:
            self._shortcuts[place].pop(self._shortcut_serials.pop(entry, -1), None)
        elif twin := self._twins[place].pop((entry.delegation, rule_id), None):
            if twin[0] != entry.priority:
                self._serials[place][entry.delegation][rule_id] = twin[1]
        elif not any(
            (each.switch, each.delegation) == (entry.switch, entry.delegation)
            for each in self._view.copies(entry.table, rule_id)
        ):
            serials = self._serials[place].get(entry.delegation, {})
            if serials.pop(rule_id, None) is not None and not serials:
                del self._serials[place][entry.delegation]

    def forget_entries(self, table: str, switch: str) -> None:
        """They are about to be found anew. What they had counted stays known."""
        self._serials.pop((table, switch), None)
        self._twins.pop((table, switch), None)
        for entry in self._shortcuts.pop((table, switch), {}).values():
            self._shortcut_serials.pop(entry, None)

    def record(self, table: str, switch: str, entries: Iterable[bytes]) -> list[int]:
        """Takes entries as read with their counters, and tells which rules' own they were."""
        now, rule_ids = time.monotonic(), []
        for encoded in entries:
            rule_id, _ = trailing_tag(encoded)
            if rule_id and encoded.endswith(wire.ZERO_COUNTS, 0, -FIELD_BYTES):
                rule_ids.append(rule_id)
            elif tag := read_tag((entry := wire.parsed(encoded)).metadata):
                rule_ids += [tag.rule_id] * (not tag.is_shortcut)
                self._add((table, switch), tag, entry.counter_data, now)
        return rule_ids

    def drop_readings(self, table: str, switch: str, before: float) -> None:
        """After a whole reading that began then. An entry that it lacked is gone for good."""
        readings = self._readings[table, switch]
        for tag in [tag for tag, reading in readings.items() if reading.time < before]:
            del readings[tag]

    def _add(self, place: _Place, tag: Tag, counts: p4r.CounterData, now: float) -> None:
        if not counts.packet_count:
            return
        reading = self._readings[place].setdefault(tag, _Reading(now))
        reading.time, packets = now, counts.packet_count - reading.packets
        if tag.is_shortcut:
            entry = self._shortcuts[place].get(tag.serial)
        else:
            entry = self._view.entry(place[0], tag.rule_id)
        if entry and packets > 0:
            marker = self._added_bytes(entry) if entry.owner != place[1] else 0
            size = counts.byte_count - reading.bytes - packets * marker
            reading.packets, reading.bytes = counts.packet_count, counts.byte_count
            account = self.account(tag.rule_id)
            account.packets, account.bytes = account.packets + packets, account.bytes + size
            account.unrated_bytes += size * (not tag.is_shortcut)  # those put no load on any link
            account.last_hit = now
            self.packets[entry] += packets

    def _new_serial(self) -> int:
        return next(self._next_serials) % 2**32


_BLANK = Account(0.0)
