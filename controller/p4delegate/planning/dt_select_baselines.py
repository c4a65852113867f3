"""The two variants of DT-Select that the paper measures CopyFirst against."""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from ortools.sat.python import cp_model

from p4delegate.planning.dt_select import EARLY_START_PENALTY, fallback_selection
from p4delegate.planning.snapshot import SwitchOutlook, TemplateOutlook
from p4delegate.planning.solver import (
    BITS_PER_LINK_UNIT,
    RULES_PER_CONTROL_UNIT,
    Solver,
    Weights,
    total,
)


class _Pattern(NamedTuple):
    """One template, selected in some slots and not in others."""

    template: TemplateOutlook
    selected: tuple[bool, ...]
    rules: list[float]
    bits: list[float]


@dataclass(frozen=True, slots=True)
class Optimal:
    """The full assignment model: any of the 2^L patterns for each template."""

    weights: Weights
    solver: Solver

    def select(self, switch: SwitchOutlook, peak_rules: int) -> list[TemplateOutlook]:
        if max(switch.demand) <= switch.capacity:
            return []
        model = cp_model.CpModel()
        choices = []
        for template in switch.templates:
            patterns = product((False, True), repeat=len(switch.demand))
            options = [(_pattern(template, each), model.new_bool_var("")) for each in patterns]
            model.add_exactly_one(chosen for _, chosen in options)
            choices += options
        for slot, demand in enumerate(switch.demand):
            saved = total((p.rules[slot] - p.selected[slot], chosen) for p, chosen in choices)
            model.add(saved >= math.ceil(demand) - switch.capacity)
        costs = [(self._cost(pattern, switch, peak_rules), chosen) for pattern, chosen in choices]
        solution = self.solver.minimise(model, costs)
        if solution is None:
            return fallback_selection(switch)
        return [p.template for p, chosen in choices if p.selected[0] and solution.value(chosen)]

    def _cost(self, pattern: _Pattern, switch: SwitchOutlook, peak_rules: int) -> float:
        selected, messages = pattern.selected, 0.0
        for slot, goes_on in enumerate((*selected[1:], False)):
            if selected[slot] and not goes_on:
                messages += pattern.rules[slot]
            if selected[slot] and switch.demand[slot] <= switch.capacity:
                messages += EARLY_START_PENALTY / len(selected)
        return (
            self.weights.table * sum(selected) / peak_rules
            + self.weights.link * sum(pattern.bits) / BITS_PER_LINK_UNIT
            + self.weights.control * messages / RULES_PER_CONTROL_UNIT
        )


def _pattern(template: TemplateOutlook, selected: tuple[bool, ...]) -> _Pattern:
    rules = template.remote_rules, *template.later_rules
    bits = template.remote_bits, *template.later_bits
    pattern, since = _Pattern(template, selected, [], []), 0
    for slot, is_on in enumerate(selected):
        pattern.rules.append(rules[since][slot] if is_on else 0)
        pattern.bits.append(bits[since][slot] if is_on else 0)
        since = since if is_on else slot + 1
    return pattern


@dataclass(frozen=True, slots=True)
class Greedy:
    """A threshold: add templates while the worst slot overflows, or drop them while it does not."""

    weights: Weights

    def select(self, switch: SwitchOutlook, peak_rules: int) -> list[TemplateOutlook]:
        selected = [each for each in switch.templates if each.is_selected]
        use, worst = max(
            (demand - sum(each.remote_rules[slot] - 1 for each in selected), slot)
            for slot, demand in enumerate(switch.demand)
        )
        if use > switch.capacity:
            others = (
                t for t in switch.templates if not t.is_selected and t.remote_rules[worst] > 1
            )
            for each in sorted(others, key=lambda t: self._cost_to_add(t, worst, peak_rules)):
                if use > switch.capacity:
                    selected.append(each)
                    use -= each.remote_rules[worst] - 1
            return selected
        for each in sorted(selected, key=lambda t: -self._cost_to_keep(t, worst)):
            if use + each.remote_rules[worst] + 1 <= switch.capacity:
                selected.remove(each)
                use += each.remote_rules[worst] + 1
        return selected

    def _cost_to_add(self, template: TemplateOutlook, worst: int, peak_rules: int) -> float:
        return (
            -self.weights.table * (template.remote_rules[worst] - 1) / peak_rules
            + self.weights.link * sum(template.remote_bits[:2]) / BITS_PER_LINK_UNIT
            + self.weights.control * template.remote_rules[-1] / RULES_PER_CONTROL_UNIT
        )

    def _cost_to_keep(self, template: TemplateOutlook, worst: int) -> float:
        """Without units, as in the authors' simulator: the bits outweigh all else."""
        return (
            -self.weights.table * (template.remote_rules[worst] + 1)
            + self.weights.link * (template.past_bits + template.remote_bits[0])
            + self.weights.control * template.remote_rules[0]
        )
