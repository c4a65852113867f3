"""Builds the planner, and the core's options, that the settings ask for."""

import functools
import importlib
import runpy
from collections.abc import Collection, Iterable, Mapping
from itertools import combinations

from p4delegate.config import ControllerConfig, split_capacity
from p4delegate.core.events import CoreOptions, DelegatedTable
from p4delegate.errors import InputError
from p4delegate.model.fabric import Fabric, Link, Port
from p4delegate.model.match import KeyLayout
from p4delegate.p4runtime.notation import parse_match, parse_matches
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.planning.forecast import TrendForecaster
from p4delegate.planning.snapshot import Plan, Planner, Snapshot
from p4delegate.planning.templates import FoundRegions, IngressPorts, Slices, TemplateScheme
from p4delegate.settings import PAPER_PLANNERS, PlanningSettings


def make_planner(settings: PlanningSettings) -> Planner:
    if ":" in settings.planner:
        return _users_planner(settings)
    if settings.planner == "none":
        return _AdmissionAlone()
    from p4delegate.planning.joint import JointPlanner
    from p4delegate.planning.solver import Solver, Weights

    if settings.planner == "joint":
        return JointPlanner(
            settings.link_weight, settings.move_budget, Solver(settings.period_s / 200, gap=0.03)
        )
    from p4delegate.planning.dt_select import CopyFirst
    from p4delegate.planning.dt_select_baselines import Greedy, Optimal
    from p4delegate.planning.rs_alloc import RsAlloc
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


def core_options(settings: PlanningSettings) -> CoreOptions:
    """The paper's planners know no cascades or full links, nor by default longer detours."""
    is_papers = settings.planner in PAPER_PLANNERS
    return CoreOptions(
        settings.max_hops or settings.usual_hops,
        settings.max_detours,
        settings.period_s,
        cascades=not is_papers,
        use_full_links=settings.use_full_links and not is_papers,
        spares_templates=settings.planner in ("joint", "none"),
        plans_layouts=settings.planner != "none",
        lays_out_flows=settings.planner == "joint",
        has_shortcuts=settings.planner not in ("none", *PAPER_PLANNERS),
    )


def configured_links(config: ControllerConfig) -> tuple[Link, ...]:
    """Each has its lesser end first."""
    links = ((sorted(Port(*end) for end in link.ports), link) for link in config.links or ())
    return tuple(Link(a, b, link.mbps * 1e6, link.delay_ms) for (a, b), link in links)


def fabric_of(config: ControllerConfig, links: Iterable[Link]) -> Fabric:
    barred = [name for name, switch in config.switches.items() if not switch.may_host]
    software = [name for name, switch in config.switches.items() if switch.software]
    return Fabric(config.switches, links, barred, software)


def delegated_table(
    config: ControllerConfig,
    table: WovenTable,
    capacities: Mapping[str, int],
    members: Mapping[str, int] | None = None,
) -> DelegatedTable:
    """Pins and templates that name fields apply to the tables that have those.

    `members` has each switch's number. Without it, a shared table is taken as not shared.
    """
    layout, pinned = table.visible.layout, {}
    for name in capacities:
        pins = [pin for pin in config.switches[name].pinned if _has_fields(layout, [pin])]
        pinned[name] = parse_matches(layout, pins, f"switches.{name}.pinned")
    named = [["in_port"]] if config.templates == "ports" else config.slices
    scheme = template_scheme(config, layout) if _has_fields(layout, named) else FoundRegions()
    forecaster = TrendForecaster(config.look_ahead)
    fields = list(table.visible.fields.values())
    if table.classes and members is not None:
        numbers = {name: members[name] for name in capacities}
        return DelegatedTable(
            capacities,
            forecaster,
            fields,
            counts_rules=table.counts_rules,
            members=numbers,
            classes=config.classes,
        )
    return DelegatedTable(capacities, forecaster, fields, scheme, pinned, table.counts_rules)


def configured_programs(config: ControllerConfig) -> dict[str, Program]:
    """By switch. Raises `InputError`, also if a pin or a template suits none of their tables."""
    load = functools.cache(lambda files: Program.load(files, config.delegate, config.sharing))
    programs = {name: load(s.program or config.program) for name, s in config.switches.items()}
    if config.program or any(each.program for each in config.switches.values()):
        check_names(config.delegate, programs.values())  # else they may be for one that is pushed
        check_names(config.share, programs.values(), "share")
        check_capacities(config, programs.values())
    check_sharing((), programs.values())
    _check_settings(config, programs.values())
    return programs


def check_names(
    names: Iterable[str] | None, programs: Collection[Program], setting: str = "delegate"
) -> None:
    """Raises `InputError` if a setting names a table that none of the programs has."""
    for name in names or ():
        if not any(program.tables_named(name) for program in programs):
            known = dict.fromkeys(t.alias or t.name for p in programs for t in p.schemas.values())
            raise InputError(f"{setting}: there is no table {name}; there are {', '.join(known)}")


def check_capacities(config: ControllerConfig, programs: Collection[Program]) -> None:
    """Raises `InputError` if a capacity names a table that no program has, or none delegates."""
    for switch in config.switches.values():
        for name in split_capacity(switch.capacity)[1]:
            check_names([name], programs, "capacity")
            having = [program for program in programs if program.tables_named(name)]
            notes = [program.unmet_choices((name,), "capacity") for program in having]
            if all(notes):
                raise InputError(notes[0][0])


def check_sharing(names: Iterable[str], programs: Collection[Program]) -> None:
    """Raises `InputError` if a name means no table, or if a table cannot be shared as asked."""
    check_names(names, programs, "share")
    for program in programs:
        for note in program.unmet_sharing():
            raise InputError(note)


def _check_settings(config: ControllerConfig, programs: Iterable[Program]) -> None:
    tables = (table for program in dict.fromkeys(programs) for table in program.tables.values())
    layouts = [table.visible.layout for table in tables if not table.classes] or [KeyLayout([])]

    def fittest(named: Iterable[Iterable[str]]) -> KeyLayout:
        return max(layouts, key=lambda layout: _has_fields(layout, named))

    template_scheme(
        config, fittest([["in_port"]] if config.templates == "ports" else config.slices)
    )
    for name, switch in config.switches.items():
        for index, pin in enumerate(switch.pinned):
            try:
                parse_match(fittest([pin]), pin)
            except ValueError as error:
                raise InputError(f"switches.{name}.pinned[{index}].{error}") from None


def _has_fields(layout: KeyLayout, named: Iterable[Iterable[str]]) -> bool:
    return all(name in layout for names in named for name in names)


class _AdmissionAlone:
    def plan(self, snapshot: Snapshot) -> Plan:
        return Plan()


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
    slices = parse_matches(layout, settings.slices, "slices")
    for (earlier, a), (later, b) in combinations(enumerate(slices), 2):
        if a.overlaps(b):
            raise InputError(f"slices[{later}]: overlaps slices[{earlier}]; narrow one of them")
    return Slices(slices)
