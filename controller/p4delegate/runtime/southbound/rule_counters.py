"""Keeps each rule's counts, while the entries that do the counting come and go."""

import itertools
import secrets
import time
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass

from finsy.proto import p4r

from p4delegate.model.writes import Entry, RuleEntry
from p4delegate.pipeline.tags import make_tag


@dataclass(slots=True)
class Account:
    """What is known about a rule besides its match, priority and action."""

    last_hit: float
    unrated_since: float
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

    def take_rate(self, now: float) -> float:
        """Bits a second since the last call."""
        rate = 8 * self.unrated_bytes / (now - self.unrated_since)
        self.unrated_bytes, self.unrated_since = 0, now
        return rate


@dataclass(slots=True)
class _Reading:
    entry: RuleEntry
    packets: int = 0
    bytes: int = 0
    sound_as: int | None = None
    """A hash of the real entry, when it was last found to be `entry`."""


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
        if (account := self.accounts.get(rule_id)) is None:
            now = time.monotonic()
            account = self.accounts[rule_id] = Account(now, now)
        return account

    def tag(self, entry: RuleEntry) -> bytes:
        if (tag := self._tags.get(key := _key(entry))) is None:
            rule, serial = entry.rule, next(self._serials) % 2**32
            tag = self._tags[key] = make_tag(rule.id, rule.priority, serial, entry.cut is not None)
            self._readings[tag] = _Reading(entry)
        else:
            self._readings[tag].entry, self._readings[tag].sound_as = entry, None
        return tag

    def recognise(self, real: p4r.TableEntry, decode: Callable[[p4r.TableEntry], Entry]) -> Entry:
        """Decodes a real entry, unless it is just as it was the last time."""
        reading, digest = self._readings.get(real.metadata), hash(real.SerializeToString())
        if reading and reading.sound_as == digest:
            return reading.entry
        decoded = decode(real)
        if reading and decoded == reading.entry:
            reading.sound_as = digest
        return decoded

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
        self._tags[_key(entry)], self._readings[tag] = tag, _Reading(entry)
        if before := known.get(tag):
            self._readings[tag].packets, self._readings[tag].bytes = before.packets, before.bytes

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
            counts = entry.counter_data
            if (packets := counts.packet_count - reading.packets) > 0:
                account = self.account(reading.entry.rule.id)
                marker = self._added_bytes(reading.entry) if reading.entry.delegation else 0
                size = counts.byte_count - reading.bytes - packets * marker
                reading.packets, reading.bytes = counts.packet_count, counts.byte_count
                account.packets += packets
                account.bytes += size
                account.unrated_bytes += size * is_own
                self.packets[reading.entry] += packets
                account.last_hit = now
        return rule_ids


def _key(entry: RuleEntry) -> object:
    return (entry.rule.id, entry.delegation, entry.priority) if entry.cut is None else entry
