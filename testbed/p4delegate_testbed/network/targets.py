"""The two kinds of switch, and how each is started."""

from __future__ import annotations

import functools
import shutil
import subprocess
import sys
from collections.abc import Mapping
from enum import Enum
from pathlib import Path

from p4delegate.errors import RunError
from p4delegate_testbed.topology.model import Switch

BMV2 = "simple_switch_grpc"
EMBEDDED_COMMAND = sys.executable, "-m", "p4delegate_testbed.switch"
_FIRST_THRIFT_PORT = 29090  # in the switches' namespace, and apart from those of the Thrift door


class Target(str, Enum):
    AUTO = "auto"
    BMV2 = "bmv2"
    EMBEDDED = "embedded"

    def resolve(self) -> Target:
        installed = shutil.which(BMV2) is not None
        if self is Target.BMV2 and not installed:
            raise RunError(f"{BMV2} is not installed; install BMv2, or use --target embedded")
        if self is Target.AUTO:
            return Target.BMV2 if installed else Target.EMBEDDED
        return self

    @property
    def description(self) -> str:
        return f"BMv2 ({BMV2})" if self is Target.BMV2 else "the embedded switch"


def own_thrift_port(number: int) -> int:
    return _FIRST_THRIFT_PORT + number


def switch_command(
    target: Target,
    number: int,
    switch: Switch,
    socket: Path,
    interfaces: Mapping[int, str],
    *,
    logs_all: bool = False,
) -> list[str]:
    general = ["--device-id", str(switch.device_id), "--log-level", "trace" if logs_all else "warn"]
    for port, name in interfaces.items():
        general += ["-i", f"{port}@{name}"]
    specific = ["--grpc-server-addr", f"unix:{socket}", "--cpu-port", str(switch.packet_port)]
    specific += ["--priority-queues", str(switch.priority_queues)] * (switch.priority_queues > 1)
    if target is Target.EMBEDDED or bmv2_has("--thrift-port"):
        general += ["--thrift-port", str(own_thrift_port(number))]
    if target is Target.EMBEDDED:
        return [*EMBEDDED_COMMAND, *general, *specific]
    if bmv2_has("--notifications-addr"):  # by default, switches would fight over it
        general += ["--notifications-addr", f"ipc://{socket.with_suffix('.ipc')}"]
    return [BMV2, "--no-p4", "--log-console", *general, "--", *specific]


def bmv2_has(option: str) -> bool:
    return option in _bmv2_help()


@functools.cache
def _bmv2_help() -> str:
    return subprocess.run([BMV2, "--help"], capture_output=True, text=True, check=False).stdout
