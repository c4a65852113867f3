"""Two-rate three-colour meters."""

import time
from dataclasses import dataclass, field

GREEN, YELLOW, RED = range(3)


class Bucket:
    def __init__(self, rate: int, burst: int) -> None:
        self.rate = rate
        self.burst = burst
        self._tokens = float(burst)
        self._filled_at = time.monotonic()

    def take(self, amount: int) -> bool:
        now = time.monotonic()
        self._tokens = min(self._tokens + (now - self._filled_at) * self.rate, self.burst)
        self._filled_at = now
        if self._tokens < amount:
            return False
        self._tokens -= amount
        return True


@dataclass(frozen=True, slots=True)
class Meter:
    committed: Bucket
    peak: Bucket


def colour(meter: Meter | None, amount: int) -> int:
    """A meter that nobody has configured lets everything pass."""
    if meter is None:
        return GREEN
    if not meter.peak.take(amount):
        return RED
    return GREEN if meter.committed.take(amount) else YELLOW


@dataclass(frozen=True, slots=True)
class MeterArray:
    size: int
    counts_bytes: bool
    configured: dict[int, Meter | None] = field(default_factory=dict)
