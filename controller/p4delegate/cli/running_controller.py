"""An operator's line to a controller, through its status socket."""

from __future__ import annotations

import contextlib
import functools
import json
import re
import socket
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from p4delegate.errors import InputError, RunError

if TYPE_CHECKING:
    import typer
    from finsy.proto import p4i, p4r

    from p4delegate.config import ControllerConfig
    from p4delegate.model.rule import Action
    from p4delegate.p4runtime.application import Client
    from p4delegate.p4runtime.schema import TableSchema
    from p4delegate.rules.model import RuleFile
    from p4delegate.rules.transfer import Refusal
    from p4delegate.verify.findings import Finding, Verdict

Json = dict[str, Any]
_TIMEOUT_S = 120


class RunningController:
    description_of_target = "P4Runtime switches"

    def __init__(self, config: Path, status_socket: Path | None = None) -> None:
        self._config, self._status_socket = config, status_socket

    @functools.cached_property
    def settings(self) -> ControllerConfig:
        """As its config file has them now."""
        from p4delegate.config import load_config

        return load_config(self._config)

    def switch_names(self) -> list[str]:
        """It asks the controller, if it can: a client would wait for a dead one."""
        can_ask = self._status_socket or self.settings.status_socket
        return list(self.status()["switches"] if can_ask else self.settings.switches)

    def client(self, switch: str, election_id: int | None = 1) -> Client:
        """An application's connection. With TLS, it shows the controller's own certificate."""
        from p4delegate.p4runtime.application import Client

        switches, tls = self.settings.switches, self.settings.tls
        if switch not in switches:
            raise InputError(f"{switch} is not one of the switches: {', '.join(switches)}")
        address = re.sub(r"^(0\.0\.0\.0|\[::]):", "localhost:", switches[switch].address)
        if tls:
            tls = tls.model_copy(update={"authority": tls.authority or tls.certificate})
        return Client(
            address, switches[switch].device_id, election_id, tls.for_client() if tls else None
        )

    def p4info(self, switch: str | None = None) -> p4i.P4Info:
        """What applications see on a switch; by default, on the first."""
        with self.client(switch or self.switch_names()[0], None) as client:
            return client.p4info

    def tables(self, switch: str | None = None) -> list[TableSchema]:
        from p4delegate.p4runtime.schema import table_schemas

        return list(table_schemas(self.p4info(switch)).values())

    def reload(self, *, overwrites: bool = False) -> Json:
        """Has it read its config again. Gives its status, with the `changes`."""
        return self._ask("reload", overwrites=overwrites)

    def check(self) -> Json:
        """Has it check all links and CPU ports. Gives its status, with the `largest_frames`."""
        return self._ask("check")

    def restore(self, *, overwrites: bool) -> None:
        """Has it start afresh from the backup that is staged beside its journal."""
        self._ask("restore", overwrites=overwrites)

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

    def look_up(self, switch: str, table: str, key: Mapping[str, int]) -> p4r.TableEntry | None:
        """Returns the entry of a delegated table that wins a key, which is given by field."""
        from finsy.proto import p4r

        entry = self._ask("look_up", switch=switch, table=table, match=dict(key))["entry"]
        return p4r.TableEntry.FromString(bytes.fromhex(entry)) if entry else None

    def classes(self, switch: str, table: str) -> dict[int, Action] | None:
        """Returns a switch's action for each class of a table, or None if that is not shared."""
        from p4delegate.model.rule import Action

        classes = self._ask("classes", switch=switch, table=table)["classes"]
        if classes is None:
            return None
        return {number: Action(its_id, tuple(arguments)) for number, (its_id, arguments) in classes}

    def load(
        self,
        rules: RuleFile,
        switch: str | None,
        on_progress: Callable[[float], None] = lambda _: None,
    ) -> list[Refusal]:
        from p4delegate.rules import transfer

        return transfer.load(self.client, self.switch_names(), rules, switch, on_progress)

    def drain(self, switch: str, *, undo: bool = False) -> int:
        """Moves others' rules and detours off a switch. Tells how many rules had to stay."""
        return int(self._ask("drain", switch=switch, undo=undo)["remaining"])

    def verify(self) -> list[Finding]:
        """Compares the real tables with the applications' rules, on the switches that run."""
        return self.verdict().findings

    def verdict(self, on_progress: Callable[[float], None] = lambda _: None) -> Verdict:
        """Runs the proof. `on_progress` is told the share of it that is done."""
        from p4delegate.verify.findings import verify_network

        return verify_network(self._calling("hold"), self._hosts_on, on_progress)

    def _hosts_on(self, switch: str) -> Mapping[str, int]:
        """With their ports, as far as known."""
        return {}

    def _ask(self, command: str, **arguments: object) -> Json:
        with self._calling(command, **arguments) as answer:
            return answer

    @contextlib.contextmanager
    def _calling(self, command: str, **arguments: object) -> Iterator[Json]:
        """Gives the answer, and keeps the line open."""
        if (path := self._status_socket or self.settings.status_socket) is None:
            raise InputError(
                f"{self._config}: status_socket is not set, so the controller cannot be asked"
            )
        with socket.socket(socket.AF_UNIX) as line, line.makefile("rb") as answers:
            try:
                line.settimeout(_TIMEOUT_S)
                line.connect(str(path))
                line.sendall(json.dumps({"command": command, **arguments}).encode() + b"\n")
                answer = json.loads(answers.readline())
            except (OSError, ValueError):
                raise RunError(
                    f"no controller answers at {path};"
                    f" `p4delegate controller {self._config}` starts it"
                ) from None
            if isinstance(answer.get("error"), str):
                raise (InputError if answer.get("is_bad_input") else RunError)(answer["error"])
            yield answer


def find_controller(
    context: typer.Context, directory: Path, config: Path | None
) -> RunningController:
    """By its config; or else that of the testbed in the folder."""
    return RunningController(config) if config else context.obj(directory)
