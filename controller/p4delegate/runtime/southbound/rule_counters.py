"""Keeps each rule's counts, while the entries that do the counting come and go."""

import itertools
import secrets
import time
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field

from finsy.proto import p4r

from p4delegate.model.writes import RuleEntry
from p4delegate.pipeline.tags import Tag


@dataclass(slots=True)
class Account:
    """What is known about a rule besides its match, priority and action."""

    metadata: bytes = b""
    controller_metadata: int = 0
    idle_timeout_ns: int = 0
    packets: int = 0
    bytes: int = 0
    last_hit: float = field(default_factory=time.monotonic)
    reported_idle: float = 0.0
    unrated_bytes: int = 0
    unrated_since: float = field(default_factory=time.monotonic)

    def take_extras(self, entry: p4r.TableEntry) -> None:
        self.metadata, self.controller_metadata = entry.metadata, entry.controller_metadata
        if self.idle_timeout_ns != entry.idle_timeout_ns:
            self.idle_timeout_ns, self.last_hit = entry.idle_timeout_ns, time.monotonic()

    def take_rate(self, now: float) -> float:
        """Bits a second since the last call."""
        rate = 8 * self.unrated_bytes / (now - self.unrated_since)
        self.unrated_bytes, self.unrated_since = 0, now
        return rate


@dataclass(slots=True)
class _Reading:
    entry: RuleEntry
    account: Account
    overhead: int
    """The bytes of each counted packet that are the marker's."""
    packets: int = 0
    bytes: int = 0


class RuleCounters:
    """Each real entry carries a tag in its `metadata`, which no other entry ever has."""

    def __init__(self, added_bytes: Callable[[RuleEntry], int]) -> None:
        self._added_bytes = added_bytes
        self.accounts: dict[int, Account] = {}
        self.packets = Counter[RuleEntry]()
        """What has been counted since someone last cleared this."""
        self._serials = itertools.count(secrets.randbits(31))
        self._tags: dict[object, bytes] = {}
        self._readings: dict[bytes, _Reading] = {}

    def account(self, rule_id: int) -> Account:
        if rule_id not in self.accounts:
            self.accounts[rule_id] = Account()
        return self.accounts[rule_id]

    def tag(self, entry: RuleEntry) -> bytes:
        key = _key(entry)
        if key not in self._tags:
            serial = next(self._serials) % 2**32
            self._open(
                entry, Tag(entry.rule.id, entry.rule.priority, serial, entry.cut is not None).pack()
            )
        return self._tags[key]

    def forget_switches(
        self, switches: Container[str], is_acknowledged: Callable[[RuleEntry], bool]
    ) -> Mapping[bytes, _Reading]:
        """Their entries are about to be found anew. Gives what was known, for `take_over`."""
        known = {tag: it for tag, it in self._readings.items() if it.entry.switch in switches}
        for reading in known.values():
            self.forget(entry := reading.entry)
            if entry.owner in switches and not is_acknowledged(entry):
                self.accounts.pop(entry.rule.id, None)
        return known

    def take_over(self, entry: RuleEntry, tag: bytes, known: Mapping[bytes, _Reading]) -> None:
        self._open(entry, tag)
        if before := known.get(tag):
            self._readings[tag].packets, self._readings[tag].bytes = before.packets, before.bytes

    def _open(self, entry: RuleEntry, tag: bytes) -> None:
        self._tags[_key(entry)] = tag
        overhead = self._added_bytes(entry) if entry.delegation else 0
        self._readings[tag] = _Reading(entry, self.account(entry.rule.id), overhead)

    def forget(self, entry: RuleEntry) -> None:
        self._readings.pop(self._tags.pop(_key(entry), b""), None)

    def record(self, entities: Iterable[p4r.Entity]) -> list[int]:
        """Takes entries as read with their counters, and tells which rules' own they were.

        A stale reading does no harm.
        """
        now, rule_ids = time.monotonic(), []
        for entity in entities:
            entry = entity.table_entry
            if (reading := self._readings.get(entry.metadata)) is None:
                continue
            is_own = reading.entry.cut is None  # a shortcut's packets put no load on any link
            rule_ids += [reading.entry.rule.id] * is_own
            counts, account = entry.counter_data, reading.account
            if (packets := counts.packet_count - reading.packets) > 0:
                size = counts.byte_count - reading.bytes - packets * reading.overhead
                reading.packets, reading.bytes = counts.packet_count, counts.byte_count
                account.packets += packets
                account.bytes += size
                account.unrated_bytes += size * is_own
                self.packets[reading.entry] += packets
                account.last_hit = now
        return rule_ids


def _key(entry: RuleEntry) -> object:
    return (entry.rule.id, entry.delegation, entry.priority) if entry.cut is None else entry
