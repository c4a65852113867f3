"""Follows one packet for each rule through the real tables, as the core has them."""

import random
from typing import NamedTuple

from p4delegate.core.view import View
from p4delegate.model.match import KeyLayout, Match
from p4delegate.pipeline import built_in_frames as frames

_MOST_PACKETS = 2000  # for each table; the mean is then right to about 0.02


class DetourCost(NamedTuple):
    """What one table's detours cost a packet on average."""

    detours_per_packet: float = 0
    added_latency_ms: float = 0

    def to_json(self) -> dict[str, float]:
        """Returns it as `--json` prints it."""
        return {name: round(mean, 3) for name, mean in self._asdict().items()}


def detour_cost(view: View, table: str, owner: str, layout: KeyLayout) -> DetourCost:
    """Returns the means over a sample of an owner's rules, of which there must be at least one."""
    rng = random.Random(0)
    rules = view.rules(table, owner)
    sample = rng.sample(rules, min(len(rules), _MOST_PACKETS))
    keys = (key_in(rule.match, layout, rng) for rule in sample)
    routes = [route for key in keys for route in view.detours_of(table, owner, key)]
    delay_ms = sum(route.delay_ms for route in routes)
    return DetourCost(len(routes) / len(sample), delay_ms / len(sample))


def key_in(match: Match, layout: KeyLayout, rng: random.Random) -> int:
    """Returns a random key that a rule matches."""
    key = match.draw_key(layout.width, rng)
    if frames.is_built_in(layout):  # whose parser is known, so the key can be that of a real frame
        kind = next(
            (each for each in frames.possible_keys(layout) if each.overlaps(match)), Match()
        )
        fields = {
            field.name: field.of(Match(key & ~kind.mask | kind.value)).value for field in layout
        }
        return layout.match(**fields | frames.key_of(frames.frame_for(fields))).value
    return key
