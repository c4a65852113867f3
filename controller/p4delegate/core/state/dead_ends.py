"""Remembers where background work has moved rules in vain, so that it does not do so for ever."""

from collections.abc import Hashable
from typing import NamedTuple


class Situation(NamedTuple):
    """What decides whether a job can find room."""

    era: Hashable
    """It changes for good with each write of an application, and with the usable routes."""
    occupancy: Hashable
    """How full the tables are. Moves may bring the same one about again."""


class DeadEnds:
    """A job may pass rules along to make room, and then fail all the same.

    A planner would take those moves back, and the job would make them again in the next period.
    """

    def __init__(self) -> None:
        self._era: Hashable = None
        self._known: set[tuple[str, Hashable]] = set()

    def has(self, job: str, situation: Situation) -> bool:
        """Returns whether the job has already failed in this situation."""
        return situation.era == self._era and (job, situation.occupancy) in self._known

    def add(self, job: str, situation: Situation) -> None:
        """Notes that the job has failed, and forgets the earlier eras."""
        if situation.era != self._era:
            self._era = situation.era
            self._known.clear()
        self._known.add((job, situation.occupancy))
