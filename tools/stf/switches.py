"""The switches that a script can run on. Each instance serves one script."""

import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol

from p4delegate_testbed.client import Client
from p4delegate_testbed.network.targets import Target, switch_command
from p4delegate_testbed.switch.program_api import ProgramApi
from p4delegate_testbed.topology.model import Switch as SwitchSettings
from tools.stf.frame_stream import FrameStream

_DEVICE_ID = 1
_QUIET_S = 0.05
_PATIENCE_S = 10  # for a frame that is expected, on a loaded machine
_MOST_FRAMES = 10_000


class SwitchError(Exception):
    """The switch has died, never came up, or never comes to rest."""


class Switch(Protocol):
    def load(self, config):
        """Starts with a ForwardingPipelineConfig. May raise `P4Error`."""

    def write(self, updates):
        """Raises `P4Error` if one fails."""

    def read(self, entity):
        """Returns the entities that a query names."""

    def send(self, port, frame): ...

    def collect(self, expected=0):
        """The (port, frame) pairs that have left since the last call, once the switch is quiet.

        `expected` says how many are worth waiting for.
        """

    def close(self): ...


class Embedded:
    def __init__(self, loops=None):
        """`loops` maps a port to the one at which its frames come back in."""
        self._loops = loops or {}

    def load(self, config):
        self.program = ProgramApi(config)
        self._outputs = []

    def write(self, updates):
        for update in updates:
            self.program.write(update)

    def read(self, entity):
        return self.program.read(entity)

    def send(self, port, frame):
        for its_port, result in self.program.pipeline.process(port, frame):
            if its_port in self._loops:
                self.send(self._loops[its_port], result)
            else:
                self._outputs.append((its_port, result))

    def collect(self, expected=0):
        outputs, self._outputs = self._outputs, []
        return outputs

    def close(self):
        pass


class Bmv2:
    """simple_switch_grpc without interfaces: its frames come and go on a gRPC stream."""

    def __init__(self, loops=None):
        self._loops = loops or {}
        self._cleanup = ExitStack()

    def load(self, config):
        folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))
        control, frames, self._log = folder / "control", folder / "frames", folder / "log"
        # Its Thrift port would be open to all, and the same for each.
        command = ["unshare", "--map-root-user", "--net"]
        command += switch_command(Target.BMV2, 0, SwitchSettings(_DEVICE_ID), control, {})
        command += ["--dp-grpc-server-addr", f"unix:{frames}"]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        self._cleanup.callback(self._process.wait)
        self._cleanup.callback(self._process.kill)
        while not (control.exists() and frames.exists()):
            self._check_alive()
            time.sleep(0.01)
        self.client = self._cleanup.enter_context(Client(f"unix:{control}", _DEVICE_ID))
        self.client.set_pipeline(config)
        self._frames = FrameStream(f"unix:{frames}", _DEVICE_ID)
        self._cleanup.callback(self._frames.close)

    def write(self, updates):
        for error in self.client.write(updates):
            if error:
                raise error

    def read(self, entity):
        return self.client.read(entity)

    def send(self, port, frame):
        self._frames.send(port, frame)

    def collect(self, expected=0):
        outputs = []
        for _ in range(_MOST_FRAMES):
            found = self._frames.receive(_PATIENCE_S if len(outputs) < expected else _QUIET_S)
            if found is None:
                self._check_alive()
                return outputs
            port, frame = found
            if port in self._loops:
                self.send(self._loops[port], frame)
            else:
                outputs.append(found)
        raise SwitchError("BMv2 does not stop sending")

    def close(self):
        self._cleanup.close()

    def _check_alive(self):
        if self._process.poll() is not None:
            last_words = self._log.read_text().strip().rpartition("\n")[2]
            raise SwitchError(f"BMv2 ended with status {self._process.returncode}: {last_words}")
