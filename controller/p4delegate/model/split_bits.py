"""Choosing the key bit that divides a set of matches most evenly."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from p4delegate.model.match import Match

_SAMPLE_SIZE = 256
_EVEN_ENOUGH = 0.45


def best_split_bit(matches: Sequence[Match], allowed: int = -1) -> int:
    """The allowed bit that divides the matches best, as a power of two; 0 if none divides them.

    Its smaller side should be large, and few matches should ignore it. Of equally good bits the
    lowest wins: the low bits of addresses and ports are the likeliest to divide later rules too.
    In an access list the highest wins, since a short prefix that the sample lacks would be costly.
    """
    if len(matches) > _SAMPLE_SIZE:
        # A plain stride would see only one side of a bit that alternates.
        picks = np.random.default_rng(0).choice(len(matches), _SAMPLE_SIZE, replace=False)
        matches = [matches[index] for index in picks]
    ones = [value & allowed for value, _ in matches]
    zeros = [(mask ^ value) & allowed for value, mask in matches]
    size = (max(ones, default=0).bit_length() + 7) // 8
    if size == 0:
        return 0
    within = (1 << 8 * size) - 1
    set_counts = _count_bits(ones, size)
    clear_counts = _count_bits([each & within for each in zeros], size)
    smaller = np.minimum(set_counts, clear_counts)
    undecided = len(matches) - set_counts - clear_counts
    if _are_nested(matches):
        best = int(np.where(smaller > 0, smaller - undecided, -len(matches)).argmax())
    else:
        evenness = np.minimum(smaller, _EVEN_ENOUGH * (set_counts + clear_counts))
        scores = np.where(smaller > 0, evenness - undecided, -len(matches))
        best = int(np.flatnonzero(scores == scores.max())[-1])
    return 1 << best if smaller[best] else 0


def _are_nested(matches: Sequence[Match]) -> bool:
    """As those of exact rules and of prefixes are."""
    return all(a & b == a for a, b in pairwise(sorted({mask for _, mask in matches})))


def _count_bits(numbers: Sequence[int], size: int) -> NDArray[np.int64]:
    packed = b"".join([number.to_bytes(size, "little") for number in numbers])
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), bitorder="little")
    counts: NDArray[np.int64] = bits.reshape(len(numbers), -1).sum(axis=0, dtype=np.int64)
    return counts
