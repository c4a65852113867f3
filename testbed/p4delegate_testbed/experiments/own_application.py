"""Runs the user's own controller, as a shell command, beside one testbed."""

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from p4delegate.errors import RunError
from p4delegate.output import writing
from p4delegate_testbed.experiments.record import controller_count
from p4delegate_testbed.testbed import Testbed

_POLL_S = 0.1
_QUIET_S = 2  # without a write, after which an application has installed what it starts with
_SILENT_S = 10  # without a first write, after which an application is taken to be only reactive
_LONGEST_START_S = 300  # time enough to load a few hundred thousand rules
_GRACE_S = 3  # between SIGTERM and SIGKILL


class Command(NamedTuple):
    """How to start the user's application, and how to tell that it is ready."""

    line: str
    ready: str | None = None
    """Text that it prints when the traffic may start."""


class RunningApplication:
    """The user's application, from its start to its end."""

    def __init__(self, process: subprocess.Popen[bytes], log: Path) -> None:
        self._process = process
        self._log = log

    def failure(self) -> str | None:
        """Returns how the application has failed, if it has."""
        if not self._process.poll():
            return None
        last_line = "".join(self._output().strip().splitlines()[-1:]) or "no output"
        status = self._process.returncode
        return f"the application ended with status {status}: {last_line} (see {self._log})"

    def wait_for_text(self, text: str) -> None:
        """Returns when a line begins or ends with the text, or when the application has ended.

        The middle of a line does not count, since libraries log words such as "ready" too.
        """
        for _ in self._while_starting(f"has printed no line that begins or ends with {text!r}"):
            lines = map(str.strip, self._output().splitlines())
            if any(line.startswith(text) or line.endswith(text) for line in lines):
                return

    def wait_for_quiet(self, testbed: Testbed, updates: int) -> None:
        """Returns when the application has stopped writing, or has ended.

        `updates` is the controller's count from before the application started.
        """
        deadline = time.monotonic() + _SILENT_S
        for _ in self._while_starting(
            "is still writing; say with --ready when the traffic may start"
        ):
            if (count := controller_count(testbed, "updates")) != updates:
                updates = count
                deadline = time.monotonic() + _QUIET_S
            elif time.monotonic() > deadline:
                return

    def _while_starting(self, complaint: str) -> Iterator[None]:
        """Yields now and then while the application runs. Raises `RunError` after too long."""
        deadline = time.monotonic() + _LONGEST_START_S
        while self._process.poll() is None:
            yield
            if time.monotonic() > deadline:
                raise RunError(
                    f"{self._log}: after {_LONGEST_START_S} s, the application {complaint}"
                )
            time.sleep(_POLL_S)

    def _output(self) -> str:
        return self._log.read_text(errors="replace")


@contextlib.contextmanager
def started(command: Command, testbed: Testbed, log: Path) -> Iterator[RunningApplication]:
    """Starts the application and waits until it is ready. Ends it, with its children, on exit."""
    first_switch = next(iter(testbed.description["switches"].values()))
    environment = os.environ | {
        "P4DELEGATE_DIR": str(testbed.directory),
        "P4DELEGATE_ADDRESS": first_switch["address"],
        "P4DELEGATE_DEVICE_ID": str(first_switch["device_id"]),
        "PYTHONUNBUFFERED": "1",  # or the text that says "ready" would wait in a buffer
    }
    updates = controller_count(testbed, "updates")
    with writing(log):
        log.parent.mkdir(exist_ok=True)
        output = log.open("wb")
    with output:
        process = subprocess.Popen(
            command.line,
            shell=True,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
            start_new_session=True,
        )
    try:
        application = RunningApplication(process, log)
        if command.ready:
            application.wait_for_text(command.ready)
        else:
            application.wait_for_quiet(testbed, updates)
        yield application
    finally:
        for number in signal.SIGTERM, signal.SIGKILL:
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(process.pid, number)
                process.wait(_GRACE_S)
