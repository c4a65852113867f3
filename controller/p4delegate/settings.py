"""How to plan. The live controller and the simulator take the same settings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from pydantic import BaseModel, ConfigDict, Field

if TYPE_CHECKING:
    from p4delegate.planning.snapshot import Planner


class Strict(BaseModel):
    """A part of a config file, in which a misspelt setting is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class WeightSettings(Strict):
    table: float = Field(ge=0, le=1000)
    link: float = Field(ge=0, le=1000)
    control: float = Field(ge=0, le=1000)


class PlanningSettings(Strict):
    planner: Literal["paper"] = "paper"
    period_s: float = Field(default=1.0, ge=0.01, le=3600)
    look_ahead: int = Field(default=3, ge=1, le=20)
    """In periods."""
    max_hops: int = Field(default=1, ge=1, le=7)
    max_detours: int = Field(default=8, ge=1, le=15)
    select_weights: WeightSettings = WeightSettings(table=6, link=2, control=1)
    allocate_weights: WeightSettings = WeightSettings(table=1, link=0, control=5)

    def make_planner(self) -> Planner:
        from p4delegate.planning.dt_select import CopyFirst
        from p4delegate.planning.rs_alloc import RsAlloc
        from p4delegate.planning.solver import Weights
        from p4delegate.planning.two_step import TwoStepPlanner

        time_limit_s = self.period_s / 4
        selector = CopyFirst(Weights(**dict(self.select_weights)), time_limit_s)
        allocator = RsAlloc(Weights(**dict(self.allocate_weights)), time_limit_s)
        return TwoStepPlanner(selector, allocator)
