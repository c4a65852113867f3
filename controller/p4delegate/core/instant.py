"""Drives a core whose writes take no time, as in a simulation or a dry run."""

from collections.abc import Callable, Mapping

from p4delegate.core.events import Core, Outcome
from p4delegate.planning.layout.planner import plan_layout
from p4delegate.planning.snapshot import Plan


class InstantDriver:
    """Does what the live controller does in the background, at once and to the end."""

    def __init__(self, core: Core, carry_out: Callable[[Outcome], None] = lambda _: None) -> None:
        self._core = core
        self._carry_out = carry_out

    def finish_period(self, plans: Mapping[str, Plan]) -> None:
        """Does all that comes after the planners in a period, given each table's plan."""
        for table, plan in plans.items():
            self.follow(table, plan)
        self.tend()
        self.lay_out()
        self.converge()

    def follow(self, table: str, plan: Plan) -> None:
        """Carries out a plan. What finds no room gets a second try after the rest."""
        assignments = self._core.assignments(plan)
        for _ in range(2):
            waiting = assignments
            assignments = []
            for assignment in waiting:
                outcome, rest = self._core.follow(table, assignment)
                self._carry_out(outcome)
                if outcome.steps or assignment.route is None:
                    self._converge(table, assignment.template.owner)
                assignments += [rest] if rest else []

    def lay_out(self) -> None:
        """Plans the layouts that are due, and moves to them."""
        for problem in self._core.layout_problems():
            if layout := plan_layout(problem):
                self._core.lay_out(problem, layout)
                self._converge(problem.table, problem.home)

    def converge(self) -> None:
        """Works until no owner has anything left to do."""
        while sum(self._converge(table, switch) for table, switch in self._owners()):
            pass

    def tend(self) -> None:
        """Gives each owner its turn of the work that is due once a period."""
        view = self._core.view
        for table, names in view.switches().items():
            for name in sorted(names):
                has_work = view.has_work(table, name) or view.sharing(table)
                if has_work and view.is_ready(table, name):
                    self._carry_out(self._core.tend(table, name))

    def _owners(self) -> list[tuple[str, str]]:
        view = self._core.view
        everyone = ((t, name) for t, names in view.switches().items() for name in sorted(names))
        return [each for each in everyone if view.is_ready(*each) and view.has_work(*each)]

    def _converge(self, table: str, switch: str) -> bool:
        """Returns whether any step was taken."""
        core = self._core
        has_worked = False
        while True:
            self._carry_out(outcome := core.converge(table, switch))
            if period := core.begin_grace(table, switch):
                self._carry_out(Outcome(table, [period.wait]))
                self._carry_out(core.end_grace(period))
            if not (outcome.why or period):
                return has_worked
            has_worked = True
