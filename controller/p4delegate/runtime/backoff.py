"""Pauses that grow while something keeps failing."""

import time
from dataclasses import dataclass

_LEAST_QUIET_S = 2.0  # longer than it takes a lasting fault to show again


@dataclass(slots=True)
class Backoff:
    """Doubles the pause at each failure, and starts afresh after a quiet time."""

    first_s: float = 1.0
    longest_s: float = 60.0
    _pause_s: float = 0.0
    _until: float = float("-inf")

    @property
    def is_waiting(self) -> bool:
        return time.monotonic() < self._until

    def fail(self) -> float:
        """Gives the pause that begins now."""
        now = time.monotonic()
        is_fresh = now - self._until > max(_LEAST_QUIET_S, 2 * self._pause_s)
        self._pause_s = self.first_s if is_fresh else min(2 * self._pause_s, self.longest_s)
        self._until = now + self._pause_s
        return self._pause_s
