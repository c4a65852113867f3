"""The parts that the rest of the runtime works with."""

from dataclasses import dataclass, field

from finsy.proto import p4r

from p4delegate.config import ControllerConfig
from p4delegate.core.events import Core
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.rule_counters import RuleCounters
from p4delegate.runtime.southbound.traffic import TrafficWatch
from p4delegate.runtime.southbound.writer import Writer


@dataclass(slots=True)
class LiveNetwork:
    config: ControllerConfig
    core: Core
    switches: dict[str, RealSwitch]
    writer: Writer
    counters: RuleCounters
    traffic: TrafficWatch = field(default_factory=TrafficWatch)
    defaults: dict[tuple[str, str], p4r.TableEntry] = field(default_factory=dict)
    """By switch and table: what the real default entry has to be, as the switch words it."""
    recoveries: int = 0
    """What was worked out before one may be about tables that are gone."""

    def tables(self, switch: str) -> list[WovenTable]:
        """Its delegated ones. Those of a new program count once the core has them."""
        by_key = self.switches[switch].program.by_key
        known = set(self.core.view.tables(switch))
        return [table for key, table in by_key.items() if key in known]

    async def evacuate(self, why: str) -> None:
        for owner, move in self.core.evacuate():
            await self.writer.apply(owner, move, why=why)
