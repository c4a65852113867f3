"""The parts that the rest of the runtime works with."""

from dataclasses import dataclass, field

from finsy.proto import p4r

from p4delegate.config import ControllerConfig
from p4delegate.core.events import Core
from p4delegate.pipeline.program import Program
from p4delegate.runtime.southbound.real_switch import RealSwitch
from p4delegate.runtime.southbound.rule_counters import RuleCounters
from p4delegate.runtime.southbound.writer import Writer


@dataclass(frozen=True, slots=True)
class LiveNetwork:
    config: ControllerConfig
    program: Program
    core: Core
    switches: dict[str, RealSwitch]
    writer: Writer
    counters: RuleCounters
    defaults: dict[str, p4r.TableEntry] = field(default_factory=dict)
    """What each real switch's default entry has to be, as the switch words it."""
