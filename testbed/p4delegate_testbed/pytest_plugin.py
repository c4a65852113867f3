"""The fixture `start_testbed`, for users' own tests. pytest finds it once we are installed."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from p4delegate_testbed.testbed import Testbed


def pytest_addoption(parser: pytest.Parser) -> None:
    choices, meaning = ("auto", "bmv2", "embedded"), "the switch that start_testbed uses"
    parser.addoption("--p4-target", choices=choices, default="auto", help=meaning)


@pytest.fixture
def start_testbed(
    request: pytest.FixtureRequest, tmp_path: Path
) -> Iterator[Callable[..., Testbed]]:
    """Takes a topology and the options of `Testbed.up`. Its testbeds end with the test."""
    from p4delegate_testbed.testbed import Testbed

    def start(topology: Any = "star", **options: Any) -> Testbed:
        options.setdefault("target", request.config.getoption("--p4-target"))
        folder = tmp_path / f"testbed{next(numbers)}"
        return running.enter_context(Testbed.up(topology, folder, **options))

    numbers = itertools.count()
    with contextlib.ExitStack() as running:
        yield start
