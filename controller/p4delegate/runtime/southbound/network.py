"""The parts that the rest of the runtime works with."""

from dataclasses import dataclass, field
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.config import ControllerConfig
from p4delegate.core.events import Core
from p4delegate.core.view import TableUse
from p4delegate.model.fabric import Link
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.metrics import Metrics
from p4delegate.runtime.southbound.cells import CellWatches
from p4delegate.runtime.southbound.converging import Converger
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.traffic import TrafficWatch
from p4delegate.runtime.southbound.writer import Writer
from p4delegate.runtime.states.availability import Availability


class Notes(NamedTuple):
    """What an application has written with a rule, and no switch gets to see."""

    metadata: bytes = b""
    controller_metadata: int = 0
    idle_timeout_ns: int = 0

    @staticmethod
    def of(entry: p4r.TableEntry) -> "Notes":
        """Returns those of an application's entry."""
        return Notes(entry.metadata, entry.controller_metadata, entry.idle_timeout_ns)


@dataclass(slots=True)
class Recovering:
    """How far the recovery of a large table has come."""

    name: str
    uses: dict[str, TableUse] = field(default_factory=dict)
    """What was last known of it, on the switches where it is half built."""
    stage: str = "waiting for its turn"
    done: int = 0
    total: int = 0

    def begin(self, stage: str, total: int) -> None:
        self.stage, self.done, self.total = stage, 0, total


@dataclass(slots=True)
class LiveNetwork:
    config: ControllerConfig
    links: tuple[Link, ...]
    """As configured, or as discovered."""
    core: Core
    switches: dict[str, RealSwitch]
    availability: Availability
    writer: Writer
    converger: Converger
    cells: CellWatches
    metrics: Metrics
    problems: dict[str, str] = field(default_factory=dict)
    """What is amiss with the controller itself, by subject. Each is a sentence's predicate."""
    notes: dict[int, Notes] = field(default_factory=dict)
    """By rule id, for the rules that have any."""
    traffic: TrafficWatch = field(default_factory=TrafficWatch)
    defaults: dict[tuple[str, str], p4r.TableEntry] = field(default_factory=dict)
    """By switch and table: what the real default entry has to be, as the switch words it."""
    recoveries: int = 0
    """What was worked out before one may be about tables that are gone."""
    returning: set[str] = field(default_factory=set)
    """The switches that were down, until a recovery has found them in order."""
    recovering: dict[str, Recovering] = field(default_factory=dict)
    """By table."""

    def tables(self, switch: str) -> list[WovenTable]:
        """Its delegated ones. Those of a new program count once the core has them."""
        by_key = self.switches[switch].program.by_key
        known = set(self.core.view.tables(switch))
        return [table for key, table in by_key.items() if key in known]
