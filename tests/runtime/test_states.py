"""The states of switches and links, driven with no switch and no link."""

import itertools
import re
from types import SimpleNamespace

import pytest

from p4delegate.core.events import Core, CoreOptions
from p4delegate.runtime.states import links, switches
from p4delegate.runtime.states.availability import Availability
from p4delegate.runtime.states.links import Finding, LinkState
from p4delegate.runtime.states.switches import SwitchEvent, SwitchState
from tests.support.model_network import fabric_of
from tests.test_docs import ROOT


def documented(heading):
    """Returns the transitions that a table of the manual lists."""
    text = (ROOT / "docs/contributing.md").read_text()
    lines = text[text.index(f"| {heading} |") :].split("\n\n")[0].splitlines()
    events, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines)
    return {
        (row[0], event): after
        for row in rows
        for event, after in zip(events[1:], row[1:], strict=True)
        if re.match("[A-Z]", after)
    }


@pytest.mark.parametrize(("heading", "module"), [("a switch", switches), ("a link", links)])
def test_the_manual_lists_every_change_of_state(heading, module):
    assert documented(heading) == {
        (state.name, event.name): after.name
        for state, its in module.TRANSITIONS.items()
        for event, after in its.items()
        if after is not state
    }


def test_a_switch_is_up_only_if_it_has_been_prepared_since_it_last_failed():
    for events in itertools.product(SwitchEvent, repeat=5):
        state, is_connected, is_prepared = SwitchState.DOWN, False, False
        for event in events:
            state = state.after(event)
            if event is SwitchEvent.FAILED:
                is_connected = is_prepared = False
            is_connected |= event is SwitchEvent.WON
            is_prepared |= is_connected and event is SwitchEvent.PREPARED
            assert is_prepared or not state.is_up, events


@pytest.mark.parametrize("state", SwitchState)
def test_a_switch_comes_up_again_from_any_state(state):
    for event in SwitchEvent.FAILED, SwitchEvent.WON, SwitchEvent.PREPARED:
        state = state.after(event)
    assert state is SwitchState.UP


@pytest.mark.parametrize("state", [each for each in LinkState if each.has_passed])
def test_neither_silence_nor_loss_takes_a_link_out_of_use(state):
    assert state.after(Finding.SILENT) is state
    assert state.after(Finding.LOSES) is LinkState.LOSSY


def test_a_push_a_drain_and_a_reload_undo_only_their_own_wishes():
    fabric, _ = fabric_of({"s1": 10, "s2": 10}, [("s1", "s2")])
    core, s2 = Core(fabric, CoreOptions(), {}), SimpleNamespace(state=SwitchState.UP)
    availability = Availability(core, {"s2": s2})

    def push(is_on):
        s2.state = SwitchState.EMPTYING if is_on else SwitchState.UP
        availability.update()

    operations = [
        push,
        lambda is_on: availability.drain(["s2"] * is_on),
        lambda is_on: availability.let_go(["s2"] * is_on, fabric.links[:is_on]),
    ]
    under_way = set()
    for operation in itertools.chain(*itertools.product(operations, repeat=4)):
        under_way ^= {operation}
        operation(operation in under_way)
        assert core.view.obstacles.drained == ({"s2"} if under_way else set())
