"""Each pass of the analysis, on a model of a few statements."""

import pytest

from p4delegate.pipeline.analysis.control_flow import ControlFlow
from p4delegate.pipeline.analysis.effects import effects_of
from p4delegate.pipeline.analysis.origins import origins_after
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.reading.model import Control, Headers, Node, Outcome, Statement
from tests.support import small

A, B, C, D = FIELDS = [("meta", name) for name in "abcd"]
HEADERS = Headers(dict.fromkeys(FIELDS, 8) | {D: 4}, frozenset(), frozenset(["meta"]), {}, {}, {})
NOTHING = frozenset()
EXIT = Statement("exit", NOTHING, NOTHING, NOTHING, {})


def copy(target, source):
    reads = NOTHING if isinstance(source, int) else frozenset([source])
    return Statement("assign", reads, frozenset([target]), frozenset([target]), {target: source})


def compute(target, source):
    return copy(target, source)._replace(copies={})


def at_times(statement):
    return statement._replace(is_conditional=True)


def control(**nodes):
    """Each node is a list of outcomes: statements, and the next node."""
    return ControlFlow(
        Control(
            next(iter(nodes)),
            {name: Node(NOTHING, tuple(Outcome(*o) for o in its)) for name, its in nodes.items()},
        )
    )


def test_a_value_that_is_overwritten_first_is_not_read():
    effects = effects_of([copy(A, B), copy(C, A), at_times(copy(D, 1))])

    assert (effects.reads, effects.writes, effects.overwrites) == ({B}, {A, C, D}, {A, C})


def test_what_ends_in_an_exit_does_not_come_before_a_table():
    flow = control(
        fork=[((copy(A, 1),), "t"), ((copy(B, 1), EXIT), "t")], t=[((copy(C, 1),), None)]
    )

    assert flow.before("t") == [copy(A, 1)]


@pytest.mark.parametrize(("stop", "live"), [((), {B}), ((at_times(EXIT),), {A, B}), ((EXIT,), {A})])
def test_a_later_overwrite_ends_a_need_only_if_no_exit_may_come_between(stop, live):
    flow = control(t=[((), "acl")], acl=[(stop, "last")], last=[((copy(A, B),), None)])

    assert flow.live(frozenset([A]))["t"] == live


def test_a_node_behind_a_sure_exit_is_not_reached():
    assert "t" not in control(stop=[((EXIT,), "t")], t=[((), None)]).reached


def test_copies_of_copies_have_all_their_origins():
    origins = origins_after([copy(A, B), copy(A, 7), copy(C, A), compute(B, B)], HEADERS)

    assert origins == {A: [B, 7], C: [A, B, 7]}


@pytest.mark.parametrize("statements", [[compute(B, C), copy(A, B)], [copy(D, A)], [copy(D, 16)]])
def test_what_is_computed_or_cut_short_has_no_known_origin(statements):
    assert origins_after(statements, HEADERS) == {}


def test_only_the_header_that_nothing_guards_gets_a_warning():
    (warning,) = Program(small.program("unguarded")).warnings()

    assert "read inner while invalid" in warning
    assert Program(small.program("decap")).warnings() == []
