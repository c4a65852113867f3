"""Templates, forecasts and planners: a snapshot in, a plan out."""

from p4delegate.model.fabric import Route
from p4delegate.planning.snapshot import (
    Assignment,
    Plan,
    Planner,
    Snapshot,
    SwitchOutlook,
    Template,
    TemplateOutlook,
)

__all__ = [
    "Assignment",
    "Plan",
    "Planner",
    "Route",
    "Snapshot",
    "SwitchOutlook",
    "Template",
    "TemplateOutlook",
]
