"""What an experiment compares: its methods, and under delegation each of its planners."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from p4delegate.errors import InputError
from p4delegate.settings import PlanningSettings
from p4delegate_testbed.experiments.choices import Method
from p4delegate_testbed.topology.model import Topology
from p4delegate_testbed.topology.software import with_software_switch


@dataclass(frozen=True, slots=True)
class Variant:
    """One row of the comparison."""

    label: str
    """The name in tables and plots, which no other variant has."""
    method: Method
    settings: Mapping[str, Any]
    """All of the controller's planning settings. There are none if no controller runs."""

    def identity(self) -> dict[str, str]:
        """Returns the columns that tell this variant's results from the others'."""
        return {
            "method": self.method.value,
            "planner": self.settings.get("planner", "none"),
            "settings": json.dumps(self.settings),
        }


def variants_of(
    methods: Sequence[Method],
    planners: Sequence[PlanningSettings],
    without_planner: Mapping[str, Any],
) -> list[Variant]:
    """Returns the variants in the report's order.

    `delegate` runs with each planner, and `software` with the first. The other methods have the
    settings `without_planner`.
    """
    variants = []
    for method in (each for each in Method if each in methods):
        if method is Method.DELEGATE:
            for label, settings in zip(_labels(planners), planners, strict=True):
                variants.append(Variant(label, method, settings.model_dump(mode="json")))
        elif method is Method.SOFTWARE:
            variants.append(Variant(method.value, method, planners[0].model_dump(mode="json")))
        else:
            variants.append(Variant(method.value, method, without_planner))
    return variants


def applicable(
    variants: Sequence[Variant], obstacle: Callable[[Variant], str | None]
) -> tuple[list[Variant], list[str]]:
    """Returns the variants that meet no obstacle, and a sentence about each of the others.

    Raises `InputError` if none is left.
    """
    kept = []
    notes = []
    for variant in variants:
        if reason := obstacle(variant):
            notes.append(f"{variant.label} is left out: {reason}.")
        else:
            kept.append(variant)
    if not kept:
        raise InputError(f"no method can run. {' '.join(notes)}")
    return kept, notes


def network_for(method: Method, topology: Topology, *, software: bool) -> Topology:
    """Returns the network that a method runs on. `software` is delegation's last resort."""
    if method is Method.SOFTWARE:
        topology = without_hosting(topology)
    is_wanted = method is Method.SOFTWARE or (method is Method.DELEGATE and software)
    has_one = any(switch.is_software for switch in topology.switches.values())
    return with_software_switch(topology) if is_wanted and not has_one else topology


def without_hosting(topology: Topology, *, spares_software: bool = True) -> Topology:
    """Returns the network with switches that take none of each other's rules."""
    switches = {
        name: switch
        if switch.is_software and spares_software
        else replace(switch, policy={**switch.policy, "may_host": False})
        for name, switch in topology.switches.items()
    }
    return replace(topology, switches=switches, share=())


def lack_of_neighbours(method: Method, topology: Topology, *, software: bool) -> str | None:
    """Returns why the method has nowhere to put rules, if that is so."""
    has_neighbours = software or any(link.joins_switches for link in topology.links)
    if method is Method.DELEGATE and not has_neighbours:
        return "no switch has a neighbour to take its rules; --software attaches one"
    return None


def _labels(planners: Sequence[PlanningSettings]) -> list[str]:
    """Names each planner as briefly as tells it from the others."""
    if len(planners) == 1:
        return [Method.DELEGATE.value]
    in_full = [each.planner for each in planners]
    for names in (
        [name.rpartition(":")[2] for name in in_full],
        [Path(name).name for name in in_full],
        in_full,
    ):
        if len(set(names)) == len(names):
            break
    return [f"{Method.DELEGATE.value} ({name})" for name in names]
