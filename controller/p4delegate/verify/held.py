"""Unpacks the rules that the controller gives while it is held. See `admin/held_rules.py`."""

import json
from collections.abc import Iterable, Iterator

from p4delegate.model.match import Field, Match, Range, RangeMatch

HeldRule = tuple[Match, int, bytes]
"""A match, a priority, and a serialised `TableAction`."""


def unpacked(parts: Iterable[str]) -> Iterator[HeldRule]:
    """Yields one table's rules, the oldest first."""
    actions: list[bytes] = []
    masks: dict[int, int] = {}
    for part in map(json.loads, parts):
        actions += map(bytes.fromhex, part["actions"])
        for value, mask, priority, action, spans in part["rules"]:
            match = Match(value, masks.setdefault(mask, mask))  # rules share it, to save memory
            if spans:
                ranges = (Range(Field(*field), low, high) for field, low, high in spans)
                match = RangeMatch.narrowing(match, ranges)
            yield match, priority, actions[action]
