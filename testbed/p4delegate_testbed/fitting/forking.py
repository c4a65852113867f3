"""Runs a trial in a copy of this process."""

import multiprocessing
from collections.abc import Callable
from typing import Generic, TypeVar

from p4delegate.errors import RunError

Result = TypeVar("Result")


class Forked(Generic[Result]):
    """Work on a copy of all that this process has: far quicker than building the core again."""

    def __init__(self, work: Callable[[], Result]) -> None:
        context = multiprocessing.get_context("fork")
        self._result, sender = context.Pipe(duplex=False)
        self._process = context.Process(target=lambda: sender.send(work()), daemon=True)
        self._process.start()
        sender.close()

    def result(self) -> Result:
        """Waits for the work to end."""
        try:
            result: Result = self._result.recv()
        except EOFError:
            raise RunError("a trial ended without a result") from None
        self._process.join()
        return result
