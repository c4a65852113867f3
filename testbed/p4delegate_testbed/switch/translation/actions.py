"""Translates an action, with the jumps in it."""

from p4delegate_testbed.switch.dataplane.state import Json
from p4delegate_testbed.switch.errors import STEPS, AbortError, UnsupportedError
from p4delegate_testbed.switch.translation.expressions import Expressions
from p4delegate_testbed.switch.translation.primitives import Primitives
from p4delegate_testbed.switch.translation.source import indented

_JUMPS = ("_jump", "_jump_if_zero")


def action_body(steps: list[Json], primitives: Primitives, expressions: Expressions) -> list[str]:
    """The body of a function that returns whether the action has called `exit`."""
    if any(step["op"] in _JUMPS for step in steps):
        body = _with_jumps(steps, primitives, expressions)
    else:
        body = [line for step in steps for line in primitives.statements(step)]
    if any(step["op"] == "exit" for step in steps):
        return ["exited = False", *body, "return exited"]
    return body


def _with_jumps(steps: list[Json], primitives: Primitives, expressions: Expressions) -> list[str]:
    """Blocks that run unless the last jump's `goal` lies beyond them. A jump back starts over."""
    goals = {i: _goal(step) for i, step in enumerate(steps) if step["op"] in _JUMPS}
    bounds = {0, *goals.values(), *(i + 1 for i in goals)}
    starts = sorted(bound for bound in bounds if bound < len(steps))
    blocks = []
    for start, end in zip(starts, [*starts[1:], len(steps)], strict=True):
        lines = []
        for i, step in enumerate(steps[start:end], start):
            if i not in goals:
                lines += primitives.statements(step)
                continue
            jump = f"goal = {goals[i]}" + ("; continue" if goals[i] <= i else "")
            if step["op"] == "_jump_if_zero":
                jump = f"if not {expressions.value(step['parameters'][0])}: {jump}"
            lines.append(jump)
        blocks += [f"if goal <= {start}:", *indented(lines)]
    source = expressions.source
    give_up = f"else: raise {source.bind(AbortError)}('an action does not end')"
    return ["goal = 0", f"for _ in {source.bind(STEPS)}:", *indented([*blocks, "break"]), give_up]


def _goal(jump: Json) -> int:
    operand = jump["parameters"][-1]
    if operand["type"] != "hexstr":
        raise UnsupportedError("a jump to a place that is not constant")
    return int(operand["value"], 16) % 2**64
