"""How old rules are, and how much traffic they carry. Planners and shortcuts go by that."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

_PERIODS_KEPT = 64  # forecasts take all rules of more than 60 periods for equally old
_BUSY = 1.5  # times the mean; so most rules are free to leave home


class Calendar:
    """Tells a rule's age from its id, since ids rise with time."""

    def __init__(self) -> None:
        self.period = 0
        self._last_ids: list[int] = []
        """The highest id at the end of each of the latest periods."""

    def end_period(self, last_id: int) -> None:
        """Starts the next period."""
        self.period += 1
        self._last_ids.append(last_id)
        del self._last_ids[:-_PERIODS_KEPT]

    def age(self, rule_id: int) -> int:
        """Returns how many periods have ended since the rule came, up to a limit."""
        return len(self._last_ids) - bisect_left(self._last_ids, rule_id)


class Usage:
    """What is known about the rules of one switch's table."""

    def __init__(self, calendar: Calendar) -> None:
        self.bits: dict[int, float] = {}
        """What each rule carries in a period, unless that is nothing."""
        self.measured_up_to = 0
        """Rules with higher ids have not been measured yet."""
        self.typical_bits = 0.0
        """The mean of the measured rules."""
        self.heat: dict[int, float] = {}
        """The packets that rules at home have lately served."""
        self._calendar = calendar
        self._births = Counter[int]()

    def add(self, rule_id: int) -> None:
        """Counts a rule."""
        self._births[self._calendar.period - self._calendar.age(rule_id)] += 1

    def add_new(self, count: int) -> None:
        """Counts rules that have only just come."""
        self._births[self._calendar.period] += count

    def remove(self, rule_id: int) -> None:
        """Forgets a rule."""
        self._births[self._calendar.period - self._calendar.age(rule_id)] -= 1
        self.bits.pop(rule_id, None)
        self.heat.pop(rule_id, None)

    def ages(self) -> dict[int, int]:
        """Returns how many rules there are of each age."""
        now = self._calendar.period
        oldest = now - _PERIODS_KEPT
        for born in [each for each in self._births if each < oldest]:
            self._births[oldest] += self._births.pop(born)
        return {now - born: count for born, count in self._births.items() if count}

    def measure(self, bits_by_rule: Mapping[int, float], up_to: int) -> None:
        """Takes new rates. Rules up to that id which have never had one carry nothing."""
        self.measured_up_to = max(self.measured_up_to, up_to)
        for rule_id, bits in bits_by_rule.items():
            if bits:
                self.bits[rule_id] = bits
            else:
                self.bits.pop(rule_id, None)

    def traffic(self, rule_id: int) -> float:
        """Returns a rule's bits in a period. One that has not been measured counts as typical."""
        if rule_id > self.measured_up_to:
            return self.typical_bits
        return self.bits.get(rule_id, 0.0)

    def busiest(self, at_home: Collection[int]) -> set[int]:
        """Returns those of the rules at home that serve clearly more packets than their mean."""
        least = _BUSY * sum(self.heat.values()) / max(1, len(at_home))
        return {n for n, heat in self.heat.items() if heat > least and n in at_home}

    def loudest(self, count: int) -> set[int]:
        """Returns the rules that carry clearly more bits than the mean of all `count` rules."""
        least = _BUSY * sum(self.bits.values()) / max(1, count)
        return {rule_id for rule_id, bits in self.bits.items() if bits > least}

    def total(self, rule_ids: Iterable[int]) -> float:
        """Returns what some rules are known to carry."""
        return sum(map(self.bits.__getitem__, self.bits.keys() & rule_ids)) if self.bits else 0.0
