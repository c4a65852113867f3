"""The `p4delegate` command. Commands import what they need late, so that it starts fast."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable

import typer

from p4delegate.errors import InputError, RunError
from p4delegate_testbed.cli import controller, diagnosis, evaluation, network, rules

app = typer.Typer(
    help="Flow delegation for P4 switches: a full table borrows room from its neighbours.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
COMMANDS: list[Callable[..., None]] = [
    *(network.demo, network.up, network.down, network.fault),
    *(rules.check, rules.route),
    *(diagnosis.pingall, diagnosis.trace, diagnosis.explain, diagnosis.doctor),
    *(controller.status, controller.verify, controller.drain, controller.controller),
    *(evaluation.generate, evaluation.simulate, evaluation.sweep, evaluation.report),
    evaluation.replay,
]
for command in COMMANDS:
    app.command()(command)
app.command("exec")(network.exec_in_host)
rules_app = typer.Typer(
    help="Load and list rules.\n\nExample: p4delegate rules load rules.csv",
    no_args_is_help=True,
    rich_markup_mode=None,
)
for command in rules.load, rules.dump:
    rules_app.command()(command)
app.add_typer(rules_app, name="rules")


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its log would bury our one-line errors
    for number in signal.SIGTERM, signal.SIGHUP:  # clean up as after Ctrl-C
        signal.signal(number, signal.default_int_handler)
    try:
        sys.exit(app(standalone_mode=False))
    except (InputError, RunError) as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except typer.TyperException as error:
        _fail(error.format_message(), error.exit_code)
    except typer.Abort:
        sys.exit(130)


def _fail(message: str, code: int) -> None:
    print(message, file=sys.stderr)
    sys.exit(code)
