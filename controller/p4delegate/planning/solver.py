"""What all CP-SAT models here share. OR-Tools is slow to load, and waits for the first one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ortools.sat.python import cp_model

BITS_PER_LINK_UNIT = 1e9
RULES_PER_CONTROL_UNIT = 898
"""The paper gives no units for its costs. These are the ones behind its figures."""

_COST_RESOLUTION = 1e9

Terms = Iterable[tuple[float, "cp_model.IntVar"]]


@dataclass(frozen=True, slots=True)
class Weights:
    """How much each of the paper's three overheads counts."""

    table: float
    link: float
    control: float


def new_model() -> cp_model.CpModel:
    from ortools.sat.python import cp_model

    return cp_model.CpModel()


def total(terms: Terms, scale: float = 1) -> cp_model.LinearExpr:
    """The sum of weighted variables, with the weights scaled and rounded to integers."""
    from ortools.sat.python import cp_model

    weighted = list(terms)
    return cp_model.LinearExpr.weighted_sum(
        [variable for _, variable in weighted], [round(weight * scale) for weight, _ in weighted]
    )


@dataclass(slots=True)
class Solver:
    time_limit_s: float
    """In CP-SAT's deterministic seconds, so that a simulation does not depend on the machine."""
    gap: float = 0
    """How far from the optimum, as a share of it, is near enough."""
    seconds: float = 0
    """Real time spent solving, since the owner last reset it."""

    def minimise(self, model: cp_model.CpModel, costs: Terms) -> cp_model.CpSolver | None:
        """What holds the best solution found in time; None if there is none."""
        from ortools.sat.python import cp_model

        model.minimize(total(costs, _COST_RESOLUTION))
        solver = cp_model.CpSolver()
        parameters = solver.parameters
        parameters.max_deterministic_time = self.time_limit_s
        parameters.relative_gap_limit = self.gap
        parameters.num_workers = 1  # repeatable, and the other cores are the switches'
        parameters.catch_sigint_signal = False
        # On models this small, preparing takes longer than solving.
        parameters.cp_model_presolve = False
        parameters.symmetry_level = parameters.cp_model_probing_level = 0
        found = solver.solve(model) in (cp_model.OPTIMAL, cp_model.FEASIBLE)
        self.seconds += solver.wall_time
        return solver if found else None
