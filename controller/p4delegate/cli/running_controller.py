"""An operator's line to a controller, through its status socket."""

from __future__ import annotations

import contextlib
import json
import socket
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from p4delegate.errors import InputError, RunError

if TYPE_CHECKING:
    from p4delegate.verify.findings import Finding, Verdict

Json = dict[str, Any]
_TIMEOUT_S = 120


class RunningController:
    description_of_target = "P4Runtime switches"

    def __init__(self, config: Path, status_socket: Path | None = None) -> None:
        if status_socket is None:
            from p4delegate.config import load_config

            status_socket = load_config(config).status_socket
        if status_socket is None:
            raise InputError(
                f"{config}: status_socket is not set, so the controller cannot be asked"
            )
        self._config, self._status_socket = config, status_socket

    def status(self) -> Json:
        return self._ask("status")

    def explain(
        self,
        switch: str,
        match: Mapping[str, int | str],
        priority: int | None = None,
        *,
        is_packet: bool = False,
        table: str | None = None,
    ) -> Json:
        """Where the rule with this match lives, and why; or, for a packet, the rule it meets."""
        question = {"match": dict(match), "priority": priority, "is_packet": is_packet}
        return self._ask("explain", switch=switch, table=table, **question)

    def hits(self, switch: str, since: Json | None = None) -> Json:
        """Given an earlier answer, its `rules` are those that packets have met since."""
        return self._ask("hits", switch=switch, since=since and since["counts"])

    def drain(self, switch: str, *, undo: bool = False) -> int:
        """Moves others' rules and detours off a switch. Tells how many rules had to stay."""
        return int(self._ask("drain", switch=switch, undo=undo)["remaining"])

    def verify(self) -> list[Finding]:
        """Compares the real tables with the applications' rules, on the switches that run."""
        return self.verdict().findings

    def verdict(self) -> Verdict:
        from p4delegate.verify.findings import verify_network

        return verify_network(self._config, self._calling("hold"), self._hosts_on)

    def _hosts_on(self, switch: str) -> Mapping[str, int]:
        """With their ports, as far as known."""
        return {}

    def _ask(self, command: str, **arguments: object) -> Json:
        with self._calling(command, **arguments) as answer:
            return answer

    @contextlib.contextmanager
    def _calling(self, command: str, **arguments: object) -> Iterator[Json]:
        """Gives the answer, and keeps the line open."""
        with socket.socket(socket.AF_UNIX) as line, line.makefile("rb") as answers:
            try:
                line.settimeout(_TIMEOUT_S)
                line.connect(str(self._status_socket))
                line.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
                answer = json.loads(answers.readline())
            except (OSError, ValueError):
                raise RunError(
                    f"no controller answers at {self._status_socket};"
                    f" `p4delegate controller {self._config}` starts it"
                ) from None
            if isinstance(answer.get("error"), str):
                raise (InputError if answer.get("is_bad_input") else RunError)(answer["error"])
            yield answer
