"""Flow sizes, rates and sending times.

The mixtures are Piotr Jurkiewicz's fits to campus traffic (github.com/piotrjurkiewicz/flow-models,
data set agh_2015, MIT licence; Jurkiewicz, Rzym and Boryło, "Flow length and size distributions in
campus Internet traffic"). Each tells how flows, packets or octets are spread over flow lengths.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from p4delegate_testbed.simulation.scenarios.scenario import Floats

LONGEST_SENDING_S = 35
_SHORT_FLOW = 1024  # packets; above it, a length's probability is taken from the density
_MEAN_PACKET_BYTES = 275858498994998 / 316857594090


@dataclass(frozen=True, slots=True)
class Mixture:
    uniform: tuple[float, ...]
    """The weights of U(0, 1), U(0, 2) and so on."""
    lognormal: tuple[tuple[float, float, float], ...]
    """Weight, sigma and scale."""

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        weights = np.array([*self.uniform, *(weight for weight, _, _ in self.lognormal)])
        component = rng.choice(len(weights), count, p=weights / weights.sum())
        lengths = rng.random(count) * (component + 1)
        for number, (_, sigma, scale) in enumerate(self.lognormal, start=len(self.uniform)):
            chosen = component == number
            lengths[chosen] = rng.lognormal(math.log(scale), sigma, chosen.sum())
        return lengths

    def probability(self, packets: Floats) -> Floats:
        steps = np.diff([0.0, *map(self._cumulative, range(1, _SHORT_FLOW + 1))])
        density = sum(
            weight * np.exp(-0.5 * (np.log(packets / scale) / sigma) ** 2) / sigma
            for weight, sigma, scale in self.lognormal
        ) / (packets * math.sqrt(2 * math.pi))
        short = steps[np.minimum(packets, _SHORT_FLOW).astype(np.int64) - 1]
        return np.where(packets < _SHORT_FLOW, short, density)

    def _cumulative(self, length: int) -> float:
        flat = sum(weight * min(1, length / top) for top, weight in enumerate(self.uniform, 1))
        return flat + sum(
            weight * NormalDist(math.log(scale), sigma).cdf(math.log(length))
            for weight, sigma, scale in self.lognormal
        )


FLOWS = Mixture(
    (
        *(0.3050265769901237, 0.2484198800441619, 0.06366063664158106),
        *(0.049216499659328734, 0.00931559166293732, 0.08217474157187248),
    ),
    (
        (0.13126374982514846, 0.5207023493412835, 7.8055992790704085),
        (0.07328615421743477, 0.7701056575379265, 22.10972501544739),
        (0.0292891264871594, 1.1252645297342514, 128.6451515069839),
        (0.00834704290025077, 1.98383694524085, 1084.4707584768782),
    ),
)
PACKETS = Mixture(
    (
        *(0.002110368287712165, 0.005204902009087457, 0.0008611208380640299),
        *(0.0001953848185699079, 1.9081822832806864e-06, 0.0048883553554204375),
    ),
    (
        (0.02710154435301931, 0.9402388599292199, 17.389638035271467),
        (0.46884288920105865, 2.683257909795451, 7959.875774748725),
        (0.3938789200857053, 1.0517807783252187, 78648.30394527224),
        (0.09691460686907521, 2.1747855564359075, 788388.3862527548),
    ),
)
OCTETS = Mixture(
    (
        *(0.0005522188937705094, 0.0006733419371011684, 8.712450629315575e-08),
        *(1.7242898989451478e-07, 1.4615786843822656e-08, 0.0004861299541601516),
    ),
    (
        (0.025410773535068393, 1.4734220306634367, 60.469099992767916),
        (0.47888389261362085, 2.3777777137900578, 17998.560650283638),
        (0.3478874901495348, 0.918261689867093, 97153.89719008311),
        (0.14610587874746267, 2.396148205892031, 458689.5696009558),
    ),
)


def sample_bits(rng: np.random.Generator, count: int) -> Floats:
    packets = np.floor(FLOWS.sample(rng, count)) + 1
    size = _MEAN_PACKET_BYTES * OCTETS.probability(packets) / PACKETS.probability(packets)
    bits: Floats = 8 * packets * np.clip(size, 64, 1522)
    return bits


def sending_times_and_rates(bits: Floats) -> tuple[Floats, Floats]:
    """fdeval's stepped law: the rate grows with the size to the power of 2/3, up to a point."""
    ladder = [1.0]
    while 1e4 * ladder[-1] ** 3 < bits.max():
        ladder.append(ladder[-1] + math.sqrt(ladder[-1]))
    step = np.array(ladder)[np.searchsorted(1e4 * np.array(ladder) ** 3, bits)]
    seconds = np.minimum(bits / (1e4 * step**2), LONGEST_SENDING_S)
    rate = bits / seconds * np.where(step > LONGEST_SENDING_S, (seconds / step) ** 2, 1)
    return seconds, np.floor(rate.round(6))
