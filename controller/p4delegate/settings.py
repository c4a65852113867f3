"""How to plan. The live controller and the simulator take the same settings."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
    ValidationInfo,
    field_validator,
    model_validator,
)

from p4delegate.files import with_plain_keys
from p4delegate.model.writes import MOST_PAGES

PAPER_PLANNERS = "paper", "paper-opt", "greedy"
PLANNERS = "joint", *PAPER_PLANNERS, "none"
MOST_HOPS = 7
"""A marker has room for this many ports."""


class Section(BaseModel):
    """A part of a file. The letter case of its keys does not matter."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _plain_keys(cls, data: object) -> object:
        return with_plain_keys(data) if isinstance(data, dict) else data


class Strict(Section, extra="forbid"):
    """A part of a config file, in which a misspelt setting is an error."""


class Lenient(Section, extra="allow"):
    """A part of a file that was written for another tool, and may have settings for that."""


class WeightSettings(Strict):
    table: float = Field(ge=0, le=1000)
    link: float = Field(ge=0, le=1000)
    control: float = Field(ge=0, le=1000)


class PlanningSettings(Strict):
    planner: str = "joint"
    planner_settings: dict[str, JsonValue] = {}
    """For a planner of the user's own, which gives them their meaning."""
    period_s: float = Field(default=1.0, ge=0.01, le=3600)
    look_ahead: int = Field(default=3, ge=1, le=20)
    """In periods."""
    max_hops: int | None = Field(default=None, ge=1, le=MOST_HOPS)
    """The default is `usual_hops`."""
    max_detours: int = Field(default=MOST_PAGES, ge=1, le=MOST_PAGES)
    use_full_links: bool = True
    """Whether a rule that would be refused may go behind a full link."""
    link_weight: float = Field(default=1, ge=0, le=1000)
    """For `joint`: the writes that it is worth to spare a typical rule a hop for a period."""
    move_budget: float = Field(default=0.12, ge=0, le=10)
    """For `joint`: the moves that it may make for the links' sake, for each new rule."""
    select_weights: WeightSettings = WeightSettings(table=6, link=2, control=1)
    allocate_weights: WeightSettings = WeightSettings(table=1, link=0, control=5)
    templates: Literal["regions", "ports", "slices"] = "regions"
    slices: tuple[dict[str, int | str], ...] = ()

    @property
    def usual_hops(self) -> int:
        """How far away a remote switch may be, unless `max_hops` says."""
        return 1 if self.planner in PAPER_PLANNERS else 3

    @field_validator("planner")
    @classmethod
    def _check_planner(cls, name: str, info: ValidationInfo) -> str:
        if name.lower() in PLANNERS:
            return name.lower()
        if ":" not in name:
            raise ValueError(f"{name!r} is none of {', '.join(PLANNERS)}, nor MODULE:NAME")
        source, _, attribute = name.rpartition(":")
        # The controller of a testbed, and a sweep's workers, run in other folders.
        file = Path(info.context or "", source).absolute()
        return f"{file}:{attribute}" if source.endswith(".py") else name

    @model_validator(mode="after")
    def _check_slices(self) -> PlanningSettings:
        if bool(self.slices) != (self.templates == "slices"):
            raise ValueError('slices: a list of them goes with "templates": "slices"')
        return self
