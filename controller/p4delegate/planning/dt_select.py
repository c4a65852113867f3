"""DT-Select, the paper's first step: which of one switch's templates to delegate.

This is CopyFirst: one decision for each template, held for the whole look-ahead.
"""

import math
from dataclasses import dataclass

from ortools.sat.python import cp_model

from p4delegate.planning.snapshot import SwitchOutlook, TemplateOutlook
from p4delegate.planning.solver import (
    BITS_PER_LINK_UNIT,
    RULES_PER_CONTROL_UNIT,
    Solver,
    Weights,
    total,
)

EARLY_START_PENALTY = 10  # control messages, for selecting before the table overflows

Choices = list[tuple[TemplateOutlook, cp_model.IntVar]]


@dataclass(frozen=True, slots=True)
class CopyFirst:
    weights: Weights
    solver: Solver

    def select(self, switch: SwitchOutlook, peak_rules: int) -> list[TemplateOutlook]:
        if max(switch.demand) <= switch.capacity:
            return []  # selecting costs something, and dropping is free while the table has room
        model = cp_model.CpModel()
        choices = [(template, model.new_bool_var("")) for template in switch.templates]
        _keep_table_within_capacity(model, switch, choices)
        overflows = switch.demand[0] > switch.capacity
        costs = [
            (self._cost_of_selecting(template, overflows, peak_rules), selected)
            for template, selected in choices
        ]
        solution = self.solver.minimise(model, costs)
        if solution is None:
            return fallback_selection(switch)
        return [template for template, selected in choices if solution.value(selected)]

    def _cost_of_selecting(self, template: TemplateOutlook, overflows: bool, peak: int) -> float:
        """Over and above the cost of not selecting it, which is that of bringing its rules home."""
        bits = template.past_bits + template.remote_bits[0] + 1
        messages = template.remote_rules[-1]
        if template.is_selected and overflows:
            messages -= template.remote_rules[0]
        elif not template.is_selected and not overflows:
            messages += EARLY_START_PENALTY
        return (
            self.weights.table / peak
            + self.weights.link * bits / BITS_PER_LINK_UNIT
            + self.weights.control * messages / RULES_PER_CONTROL_UNIT
        )


def _keep_table_within_capacity(
    model: cp_model.CpModel, switch: SwitchOutlook, choices: Choices
) -> None:
    for slot, demand in enumerate(switch.demand):
        # Each selected template saves its remote rules, less the aggregation rule.
        saved = total((template.remote_rules[slot] - 1, on) for template, on in choices)
        model.add(saved >= math.ceil(demand) - switch.capacity)


def fallback_selection(switch: SwitchOutlook) -> list[TemplateOutlook]:
    """When no selection fits: switch templates on, or off, until they outweigh today's excess."""
    excess = switch.demand[0] - switch.capacity
    selection, switched = [], 0.0
    for template in switch.templates:
        rules = template.remote_rules[0]
        helps = rules > 0 and (excess < 0 if template.is_selected else excess > 0)
        switches = helps and switched <= abs(excess)
        switched += rules * switches
        if template.is_selected != switches:
            selection.append(template)
    return selection
