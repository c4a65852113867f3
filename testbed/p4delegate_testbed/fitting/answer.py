"""All that `fit` says. Its trials run side by side, each in a copy of this process."""

import gc
from collections.abc import Callable, Mapping
from typing import Any

from p4delegate.core.events import Refusal
from p4delegate.model.sharing import MOST_MEMBERS
from p4delegate.sharing_report import sharing_as_json
from p4delegate_testbed.fitting.demand import Demand, Place
from p4delegate_testbed.fitting.detours import DetourCost, detour_cost
from p4delegate_testbed.fitting.dry_run import DryRun
from p4delegate_testbed.fitting.failures import switch_losses
from p4delegate_testbed.fitting.forking import Forked
from p4delegate_testbed.fitting.smallest import (
    LEAST_CAPACITY,
    smallest_capacity,
    surviving_capacity,
)
from p4delegate_testbed.fitting.suggestions import Suggestion, by_counting
from p4delegate_testbed.fitting.under_traffic import TrafficRun
from p4delegate_testbed.fitting.workload import Refused, Workload

Json = dict[str, Any]

# Roughly how much of the time has passed after the load, the layouts and the trials of failures.
_LOADED = 0.4
_SETTLED = 0.7
_TRIED = 0.9
_CAUSES = {
    Refusal.NO_ROOM: "no table within reach has room",
    Refusal.NO_PAGE: "the table has rules on as many switches as it may use",
    Refusal.NO_CELL: "the switch has no counter left for the rule",
    Refusal.NO_DETOUR: "a packet would need more detours than max_detours",
    Refusal.NO_CLASS: 'the shared table\'s class table is full; raise the setting "classes"',
}


def answer(
    workload: Workload,
    demand: Demand | None = None,
    on_progress: Callable[[float], None] = lambda _: None,
    *,
    survive: bool = False,
) -> Json:
    """Returns what `fit --json` prints. Without a demand, there is one packet for each rule.

    `survive` adds the search for the capacities at which no one failure degrades a rule.
    """
    gc.freeze()  # or each collection would walk through all rules
    sizing = Forked(lambda: _size(workload))
    run = DryRun(workload)
    refusals = run.load(lambda share: on_progress(_LOADED * share))
    refused = [*workload.refused, *(Refused(each.place, _CAUSES[why]) for each, why in refusals)]
    run.settle()
    on_progress(_SETTLED)
    losses = {name: loss._asdict() for name, loss in switch_losses(run).items()}
    costs, means = _under_traffic(workload, run, demand) if demand else _evenly(workload, run)
    uses = _uses(workload, run, costs)
    rules = sum(use["rules"] for use in uses)
    on_progress(_TRIED)
    sizes, suggestions = sizing.result()
    lacks_classes = any(each.cause == _CAUSES[Refusal.NO_CLASS] for each in refused)
    return {
        "rules": rules + len(refused),
        "refused": len(refused),
        "refusals": [each._asdict() for each in refused],
        "degraded": sum(use["degraded"] for use in uses),
        "cut_off": _cut_off(run),
        **means,
        "smallest_capacity": None if lacks_classes else _for_all_tables(workload, sizes),
        "table_sizes": _table_sizes(workload, sizes, survive),
        "tables": uses,
        "shared_tables": _shared_tables(workload, run),
        "losses": losses,
        "suggestions": suggestions,
    }


def _evenly(workload: Workload, run: DryRun) -> tuple[dict[Place, DetourCost], Json]:
    """Returns each table's cost and the means, for one packet for each rule."""
    costs = {}
    counts = {}
    for key, (table, capacities) in workload.tables().items():
        for name in capacities:
            use = run.view.use(key, name)
            counts[key, name] = use.rules
            if use.rules and (use.aggregation or use.degraded):
                costs[key, name] = detour_cost(run.view, key, name, table.visible.layout)
    rules = max(1, sum(counts.values()) + workload.kept.total())
    means = DetourCost(
        sum(counts[place] * each.detours_per_packet for place, each in costs.items()) / rules,
        sum(counts[place] * each.added_latency_ms for place, each in costs.items()) / rules,
    )
    return costs, means.to_json() | {"traffic": None, "links": []}


def _under_traffic(
    workload: Workload, run: DryRun, demand: Demand
) -> tuple[dict[Place, DetourCost], Json]:
    """Returns each table's cost, and the means over whole journeys with the links' loads."""
    traffic_run = TrafficRun(workload, run, demand)
    detours = traffic_run.settle()
    packets = demand.packets_per_s
    means = DetourCost(detours.count / packets, detours.delay_ms / packets)
    traffic = {"packets_per_s": round(packets, 3)}
    traffic |= {f"{fate}_pct": round(100 * n / packets, 3) for fate, n in demand.fates.items()}
    links = traffic_run.link_loads(detours)
    return detours.by_place, means.to_json() | {"traffic": traffic, "links": links}


def _size(workload: Workload) -> tuple[dict[str, int | None], list[Json]]:
    """Returns each table's smallest capacity, and suggests sharing where it halves the largest."""
    if all(each.software for each in workload.config.switches.values()):
        return dict.fromkeys(workload.tables()), []
    sizes = {key: smallest_capacity(workload.only(key)) for key in workload.tables()}
    smallest = _for_all_tables(workload, sizes)
    if smallest is None or len(workload.config.switches) > MOST_MEMBERS:
        return sizes, []
    suggestions = (_suggestion(workload, key, n, smallest) for key, n in sizes.items() if n)
    return sizes, [each.to_json() for each in suggestions if each]


def _for_all_tables(workload: Workload, sizes: Mapping[str, int | None]) -> int | None:
    """Returns the one capacity with which no rule is refused, if there is any."""
    if workload.refused or None in sizes.values():
        return None
    return max(filter(None, sizes.values()), default=LEAST_CAPACITY)


def _table_sizes(workload: Workload, sizes: Mapping[str, int | None], survive: bool) -> list[Json]:
    rows = []
    for key, (table, _) in workload.tables().items():
        row: Json = {"table": table.visible.name, "smallest_capacity": sizes[key]}
        if survive:
            size = sizes[key]
            row["surviving_capacity"] = size and surviving_capacity(workload.only(key), size)
        rows.append(row)
    return rows


def _suggestion(workload: Workload, key: str, needed: int, smallest: int) -> Suggestion | None:
    """Counting rules most tables out. For the others, trials tell what sharing would need."""
    part = workload.only(key)
    table, capacities = part.tables()[key]
    keys = [(each.update.match, each.update.priority) for each in part.arrivals]
    found = by_counting(table, keys, len(capacities))
    if not found or found.entries == found.rules or not found._replace(capacity=smallest).halves:
        return None
    shared = part.sharing(found.table)
    if _cut_off(DryRun(shared)) or not (enough := smallest_capacity(shared)):
        return None
    found = found._replace(capacity=needed, shared_capacity=enough)
    return found if found.halves else None


def _cut_off(run: DryRun) -> list[str]:
    """Returns the members of shared tables that cannot reach all the others that may hold pages."""
    names = (name for table in run.capacities for name in run.view.cut_off(table))
    return sorted(set(names))


def _shared_tables(workload: Workload, run: DryRun) -> Json:
    shared = {}
    for key, (table, capacities) in workload.tables().items():
        if not (table.classes and (facts := run.view.sharing(key))):
            continue
        first = next(iter(capacities))
        given = {name: each.capacity for name, each in workload.config.switches.items()}
        reach = [capacity for name, capacity in given.items() if name != first]
        woven = workload.programs[first].for_switch(given[first], reach=reach).p4info
        size = next(each.size for each in woven.tables if each.preamble.id == table.classes.id)
        shared[table.visible.name] = sharing_as_json(facts._replace(class_slots=size))
    return shared


def _uses(workload: Workload, run: DryRun, costs: Mapping[Place, DetourCost]) -> list[Json]:
    uses = []
    for key, (table, capacities) in workload.tables().items():
        for name in capacities:
            use = run.view.detailed_use(key, name)
            facts = use._asdict() | costs.get((key, name), DetourCost()).to_json()
            place = {"table": table.visible.name, "switch": name, "is_delegated": True}
            uses.append(place | {"is_shared": bool(table.classes)} | facts)
    for (name, number), count in workload.kept.items():
        schema = workload.programs[name].schemas[number]
        facts = {"capacity": schema.size, "used": count, "rules": count, "own": count}
        facts |= dict.fromkeys(("aggregation", "degraded", "hosted", "shortcuts"), 0)
        place = {"table": schema.name, "switch": name, "is_delegated": False, "is_shared": False}
        uses.append(place | facts | DetourCost()._asdict())
    return uses
