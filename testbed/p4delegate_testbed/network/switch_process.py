"""Starts a switch as a child of the keeper."""

import gc
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from p4delegate_testbed.network import linux
from p4delegate_testbed.network.targets import EMBEDDED_COMMAND


class SwitchProcess:
    """An embedded switch is a bare fork, since loading its libraries is most of its start-up."""

    def __init__(self, command: Sequence[str], log: Path) -> None:
        if is_embedded := tuple(command[: len(EMBEDDED_COMMAND)]) == EMBEDDED_COMMAND:
            from p4delegate_testbed.switch.command import main
        self.pid, self._has_ended = os.fork(), False
        if self.pid == 0:
            try:
                _detach(log)
                if is_embedded:
                    main(command[len(EMBEDDED_COMMAND) :])
                else:
                    os.execvp(command[0], list(command))
            finally:
                _end()

    @property
    def is_running(self) -> bool:
        self._has_ended = self._has_ended or os.waitpid(self.pid, os.WNOHANG)[0] != 0
        return not self._has_ended

    def kill(self) -> None:
        if self.is_running:
            os.kill(self.pid, signal.SIGKILL)
            os.waitpid(self.pid, 0)
            self._has_ended = True


def _detach(log: Path) -> None:
    linux.die_with_parent()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    descriptor = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
    for stream in sys.stdout, sys.stderr:
        os.dup2(descriptor, stream.fileno())
    gc.freeze()  # or the keeper's garbage could close descriptors that are the switch's by then
    for inherited in [int(each.name) for each in Path("/proc/self/fd").iterdir()]:
        os.closerange(max(inherited, 3), inherited + 1)


def _end() -> NoReturn:
    """Without any of the keeper's cleaning up."""
    traceback.print_exc()
    sys.stderr.flush()
    os._exit(1)
