"""The planner and the template scheme that the settings ask for."""

from __future__ import annotations

import importlib
import runpy

from p4delegate.errors import InputError
from p4delegate.model.match import KeyLayout, Match
from p4delegate.model.values import parse_match
from p4delegate.planning.snapshot import Planner
from p4delegate.planning.templates import FoundRegions, IngressPorts, Slices, TemplateScheme
from p4delegate.settings import PlanningSettings


def make_planner(settings: PlanningSettings) -> Planner:
    if ":" in settings.planner:
        return _users_planner(settings)
    from p4delegate.planning.dt_select import CopyFirst
    from p4delegate.planning.dt_select_baselines import Greedy, Optimal
    from p4delegate.planning.rs_alloc import RsAlloc
    from p4delegate.planning.solver import Solver, Weights
    from p4delegate.planning.two_step import Selector, TwoStepPlanner

    solver = Solver(time_limit_s=settings.period_s / 10)
    weights = Weights(**dict(settings.select_weights))
    selectors: dict[str, Selector] = {
        "paper": CopyFirst(weights, solver),
        "paper-opt": Optimal(weights, solver),
        "greedy": Greedy(weights),
    }
    allocator = RsAlloc(Weights(**dict(settings.allocate_weights)), solver)
    return TwoStepPlanner(selectors[settings.planner], allocator, solver)


def _users_planner(settings: PlanningSettings) -> Planner:
    """`MODULE:NAME` or `FILE.py:NAME` is called with the settings, and gives the planner."""
    source, _, name = settings.planner.rpartition(":")
    try:
        is_file = source.endswith(".py")
        names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
    except (ImportError, OSError, SyntaxError, ValueError) as error:
        raise InputError(f"planner: cannot load {source}: {error}") from None
    if not callable(names.get(name)):
        raise InputError(f"planner: {source} has no class or function {name}")
    planner: Planner = names[name](settings)
    return planner


def template_scheme(settings: PlanningSettings, layout: KeyLayout) -> TemplateScheme:
    if settings.templates == "regions":
        return FoundRegions()
    if settings.templates == "ports":
        if "in_port" not in layout:
            raise InputError('templates: "ports" needs a field called in_port in the table')
        return IngressPorts(layout["in_port"])
    slices: list[Match] = []
    for index, patterns in enumerate(settings.slices):
        try:
            region = parse_match(layout, patterns)
        except ValueError as error:
            raise InputError(f"slices[{index}].{error}") from None
        for earlier, other in enumerate(slices):
            if other.overlaps(region):
                raise InputError(f"slices[{index}]: overlaps slices[{earlier}]; narrow one of them")
        slices.append(region)
    return Slices(tuple(slices))
