"""Templates, forecasts and planners: a snapshot in, a plan out."""

from p4delegate.model.fabric import Route
from p4delegate.planning.snapshot import (
    Assignment,
    Exchange,
    Plan,
    Planner,
    Snapshot,
    SwitchOutlook,
    Template,
    TemplateOutlook,
)

__all__ = [
    "Assignment",
    "Exchange",
    "Plan",
    "Planner",
    "Route",
    "Snapshot",
    "SwitchOutlook",
    "Template",
    "TemplateOutlook",
]
