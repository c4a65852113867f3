"""The generator's parameters, and the paper's random draw of them."""

from __future__ import annotations

import random
from collections.abc import Sequence

from pydantic import Field, model_validator

from p4delegate.settings import Strict


class Parameters(Strict):
    seed: int = Field(default=0, ge=0, lt=2**32)
    flows: int = Field(default=25_000, ge=1, le=20_000_000)
    switches: int = Field(default=3, ge=1, le=2000)
    attachment: int = Field(default=1, ge=1)
    """Barabási-Albert's m: the links of each new switch."""
    hosts: int = Field(default=20, ge=2, le=60_000)
    bottlenecks: int = Field(default=0, ge=0, le=1000)
    bottleneck_duration: int = Field(default=0, ge=0, le=10_000)
    """In seconds."""
    bottleneck_intensity: int = Field(default=110, ge=100, le=10_000)
    """The arrival rate in a bottleneck, in % of the usual one."""
    hotspots: int = Field(default=0, ge=0)
    hotspot_intensity: int = Field(default=0, ge=0, le=100)
    """How often a source is drawn again if it is not on a hotspot."""
    inter_switch_ratio: int = Field(default=0, ge=0, le=100)
    """The % of flows whose hosts are on different switches."""
    iat_scale: int = Field(default=250, ge=0, le=50_000)
    """About the length of the trace, in seconds; 0 leaves the gaps between arrivals as drawn."""
    idle_time: int = Field(default=1, ge=0, le=1000)
    """The seconds that a rule stays after its flow has been sent."""
    traffic_scale: int = Field(default=100, ge=0, le=1_000_000)
    """In %."""

    @model_validator(mode="after")
    def _check_counts(self) -> Parameters:
        if self.attachment >= max(2, self.switches) or self.hotspots > self.switches:
            raise ValueError("too few switches for this attachment, or for these hotspots")
        return self


def draw(number: int) -> tuple[Parameters, int]:
    """Parameters and a capacity reduction in %. A scenario number of fdeval's gives its draw."""
    rng = random.Random(number)

    def bell(values: Sequence[int]) -> int:
        """Those in the middle are the likeliest."""
        while True:
            index = int(rng.normalvariate((len(values) - 1) / 2, len(values) / 6) + 0.5)
            if 0 <= index < len(values):
                return values[index]

    def valley(side: Sequence[int]) -> int:
        return bell([*side, *side[-2::-1]])

    seed, capacity = rng.randint(1, 1_000_000), rng.randint(20, 99)
    flows, switches = rng.randint(25_000, 250_000), rng.randint(2, 15)
    drawn = {
        "bottlenecks": valley([20, 15, *range(10, -1, -1)]),
        "bottleneck_duration": rng.randint(1, 50),
        "bottleneck_intensity": bell(
            [250, 200, 180, 160, 140, 120, 110, 125, 155, 170, 190, 210, 280]
        ),
        "hotspots": bell([4, 3, 2, 2, 1, 1, 0, 0, 1, 1, 2, 2, 3, 4]),
        "hotspot_intensity": valley(range(10, -1, -1)),
        "attachment": valley([5, 4, 3, 2, 2, 1, 1]),
        "inter_switch_ratio": bell(range(20, 81, 10)),
        "iat_scale": valley([280, 300, 350]),
        "idle_time": rng.randint(1, 5),
    }
    for name, least in ("attachment", 1), ("hotspots", 0):
        if drawn[name] >= switches:
            drawn[name] = rng.randint(least, switches - 1)
    drawn["hosts"] = rng.randint(5 * switches, 20 * switches)
    drawn["traffic_scale"] = 25 * rng.randint(1, 20)
    if rng.random() > 0.9:
        drawn["traffic_scale"] = 250 * rng.randint(1, 50)
    return Parameters(seed=seed, flows=flows, switches=switches, **drawn), 100 - capacity
