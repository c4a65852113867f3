"""Gives each of several takers a choice of its own, by augmenting paths."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

Taker = TypeVar("Taker", bound=Hashable)
Choice = TypeVar("Choice", bound=Hashable)


def matching(options: Mapping[Taker, Sequence[Choice]]) -> dict[Taker, Choice]:
    """Serves as many takers as possible, and the first ones first. Each lists its best first."""
    takers: dict[Choice, Taker] = {}

    def serve(taker: Taker, tried: set[Choice]) -> bool:
        for choice in sorted(options[taker], key=takers.__contains__):
            if choice not in tried:
                tried.add(choice)
                if choice not in takers or serve(takers[choice], tried):
                    takers[choice] = taker
                    return True
        return False

    for taker in options:
        serve(taker, set())
    return {taker: choice for choice, taker in takers.items()}
