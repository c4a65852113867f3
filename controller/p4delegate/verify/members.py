"""A shared table as the packets of one member meet it.

With priorities, those packets have the member's bit set above the key. So they meet only the
entries and aggregation rules that allow that bit, and the field can be left out of these. The best
answer's class is then looked up in the member's own class table. What remains is proved like a
table that has one home.
"""

from collections.abc import Iterable

from p4delegate.model.match import Match, RangeMatch
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.verify.reading import Reading
from p4delegate.verify.tables import NONSENSE, Aggregation, Entry

_DEFAULT = 0
"""The answer that runs the default action, and the class of a shortcut to it."""


class Member:
    """One switch's bit and class table, as they have been read."""

    def __init__(self, table: WovenTable, reading: Reading) -> None:
        classes = table.classes
        assert classes
        self._meanings = {
            classes.parse_key(entry)[0].value: classes.parse_action(entry).arguments[0]
            for entry in reading.helpers[classes.id]
        }
        self._counts_rules = table.counts_rules
        self._has_bits = table.real.needs_priority
        self._key_width = table.visible.layout.width
        self._key_mask = (1 << self._key_width) - 1
        self._bit = 1 << (reading.member or 0)

    def meaning_of(self, number: int) -> int:
        """Returns the action of a class, as an answer of a table with one home would have it."""
        return NONSENSE if number == NONSENSE else self._meanings.get(number, _DEFAULT)

    def aggregations_met(self, directory: Iterable[Aggregation]) -> list[Aggregation]:
        """Returns the aggregation rules that this member's packets can match."""
        met = (each for each in directory if self._is_for_it(each.region))
        return [each._replace(region=self._without_members(each.region)) for each in met]

    def entries_met(self, entries: list[Entry]) -> list[Entry]:
        """Returns the entries that this member's packets can match, with the cells that count."""
        if self._has_bits:
            met = (each for each in entries if self._is_for_it(each.match))
            entries = [each._replace(match=self._without_members(each.match)) for each in met]
        if self._counts_rules:
            entries = [each if self._counts(each) else each._replace(cell=0) for each in entries]
        return entries

    def _counts(self, entry: Entry) -> bool:
        """The switch forgets an answer whose class it lacks, and so the answer's cell."""
        return entry.action == _DEFAULT or entry.action in self._meanings

    def _is_for_it(self, match: Match) -> bool:
        return self._bit & match.mask >> self._key_width == match.value >> self._key_width

    def _without_members(self, match: Match) -> Match:
        plain = Match(match.value & self._key_mask, match.mask & self._key_mask)
        return RangeMatch.narrowing(plain, match.ranges) if match.ranges else plain
