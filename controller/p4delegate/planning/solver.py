"""What all CP-SAT models here share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ortools.sat.python import cp_model

BITS_PER_LINK_UNIT = 1e9
RULES_PER_CONTROL_UNIT = 898
"""The paper gives no units for its costs. These are the ones behind its figures."""

_COST_RESOLUTION = 1e9

Terms = Iterable[tuple[float, cp_model.IntVar]]


@dataclass(frozen=True, slots=True)
class Weights:
    """How much each of the paper's three overheads counts."""

    table: float
    link: float
    control: float


def total(terms: Terms, scale: float = 1) -> cp_model.LinearExprT:
    """The sum of weighted variables, with the weights scaled and rounded to integers."""
    weighted = list(terms)
    return cp_model.LinearExpr.weighted_sum(
        [variable for _, variable in weighted], [round(weight * scale) for weight, _ in weighted]
    )


def minimise(
    model: cp_model.CpModel, costs: Terms, time_limit_s: float
) -> cp_model.CpSolver | None:
    """The solver that holds the best solution found in time; None if there is none."""
    model.minimize(total(costs, _COST_RESOLUTION))
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = time_limit_s
    solver.parameters.num_workers = 1  # repeatable, and the other cores are the switches'
    solver.parameters.catch_sigint_signal = False
    found = solver.solve(model) in (cp_model.OPTIMAL, cp_model.FEASIBLE)
    return solver if found else None
