"""What has happened before each node of a control, and what is still needed from there on."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from p4delegate.pipeline.analysis.effects import Effects, effects_of, effects_of_any
from p4delegate.pipeline.reading.model import Control, Fields, Outcome, Statement


class _Edge(NamedTuple):
    statements: tuple[Statement, ...]
    effects: Effects
    target: str | None


class ControlFlow:
    def __init__(self, control: Control) -> None:
        self._control = control
        self._edges = {
            name: [edge for outcome in node.outcomes for edge in _edges(outcome)]
            for name, node in control.nodes.items()
        }
        self.reached = {control.first}
        """The nodes that a packet can get to."""
        for name, edges in self._edges.items():
            self.reached.update(edge.target for edge in edges if name in self.reached)

    def all_statements(self) -> list[Statement]:
        """Returns every statement of the control, in no particular order."""
        edges = (edge for its in self._edges.values() for edge in its)
        return [each for edge in edges for each in edge.statements]

    def all_effects(self) -> Effects:
        """Returns what the control may read and write, with its conditions and its keys."""
        effects = effects_of_any(self.all_statements())
        conditions = (node.reads for node in self._control.nodes.values())
        return effects._replace(reads=effects.reads.union(*conditions))

    def before(self, node: str) -> list[Statement]:
        """The statements on any path to a node. Of two on one path, the earlier comes first.

        control    if (x) { a = 1; } else { b = 1; exit; }  t.apply();  c = 1;
        before t   a = 1
        """
        leading, edges = {node}, list[_Edge]()
        for name, its in reversed(self._edges.items()):
            if name in self.reached and (useful := [e for e in its if e.target in leading]):
                leading.add(name)
                edges += useful
        return [each for edge in reversed(edges) for each in edge.statements]

    def after(self, node: str) -> list[Statement]:
        """Returns the statements on any path from a node, the node's own included.

        control   a = 1;  if (x) { t.apply(); } else { b = 1; }  c = 1;
        after t   the actions of t, and c = 1
        """
        following: set[str | None] = {node}
        statements = list[Statement]()
        for name, edges in self._edges.items():
            if name in following:
                following.update(edge.target for edge in edges)
                statements += [each for edge in edges for each in edge.statements]
        return statements

    def live(self, at_the_end: Fields) -> dict[str | None, Fields]:
        """The fields whose value on entry to each node may still be read.

        control     t.apply();  a = b;  with a and c needed at the end
        live at t   b, c, and the key of t
        """
        live: dict[str | None, Fields] = defaultdict(lambda: at_the_end)
        for name, edges in reversed(self._edges.items()):
            needs = (e.effects.reads | (live[e.target] - e.effects.overwrites) for e in edges)
            live[name] = self._control.nodes[name].reads.union(*needs)
        return live


def _edges(outcome: Outcome) -> Iterator[_Edge]:
    """An action that exits only at times has two."""
    effects = effects_of(outcome.statements)
    if effects.may_exit:
        yield _Edge(outcome.statements, effects, None)
    if not effects.always_exits:
        yield _Edge(outcome.statements, effects, outcome.then)
