"""Packs a table's rules for `verify`, which unpacks them in `verify/held.py`.

They go as the core has them, and not as entries. So the proof rests on none of the code that
encodes entries for the switches.
"""

import json
from collections.abc import Callable, Iterable

from finsy.proto import p4r

from p4delegate.model.rule import Action, Rule
from p4delegate.runtime.slices import in_slices

_SLICE = 4096  # rules take under 10 ms; with fewer, the pauses would take as long as the work


async def packed(rules: Iterable[Rule], action_of: Callable[[Rule], p4r.TableAction]) -> list[str]:
    """Returns a JSON text for each slice of the rules, with its `rules` and its new `actions`.

    A rule is its value, mask, priority, the number of its action, and its ranges. Actions are
    numbered as they first appear, and each is a `TableAction` in hexadecimal.
    """
    numbers: dict[Action, int] = {}
    parts = []
    async for some in in_slices(rules, _SLICE):
        actions = []
        rows = []
        for rule in some:
            if rule.action not in numbers:
                numbers[rule.action] = len(numbers)
                actions.append(action_of(rule).SerializeToString().hex())
            rows.append((*rule.match, rule.priority, numbers[rule.action], rule.match.ranges))
        parts.append(json.dumps({"actions": actions, "rules": rows}, separators=(",", ":")))
    return parts
