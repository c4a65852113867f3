"""Commands that run the controller, or ask it something."""

import json
import logging
from pathlib import Path
from typing import Annotated

import typer

from p4delegate.errors import InputError, RunError
from p4delegate_testbed.cli import options
from p4delegate_testbed.cli.output import progress
from p4delegate_testbed.testbed import DEFAULT_DIRECTORY, Testbed


def controller(config: Annotated[Path, typer.Argument(metavar="CONFIG")]) -> None:
    """Run the controller alone, in the foreground, for any P4Runtime switches.

    Example: p4delegate controller controller.json
    """
    from p4delegate.runtime.config import load_config

    settings = load_config(config)

    from p4delegate.runtime.controller import run_controller

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("p4delegate").setLevel(logging.INFO)
    run_controller(settings)


def status(
    directory: options.Directory = DEFAULT_DIRECTORY,
    as_json: options.AsJson = False,
    watch: Annotated[bool, typer.Option("--watch", help="Redraw it until Ctrl-C.")] = False,
) -> None:
    """Show table use and delegations.

    Example: p4delegate status --watch
    """
    testbed = Testbed(directory)
    if as_json and watch:
        raise InputError("--watch is for a terminal; for a program, use --json alone or /metrics")
    if as_json:
        print(json.dumps(testbed.status(), indent=2))
        return
    from p4delegate_testbed.display import console, status_view, watch_status

    if watch:
        watch_status(testbed.status)
    else:
        console().print(status_view(testbed.status()))


def verify(
    directory: options.Directory = DEFAULT_DIRECTORY,
    config: options.Config = None,
    as_json: options.AsJson = False,
) -> None:
    """Prove that the switches' real tables equal the applications' rules.

    If they do not, print a packet that shows it.

    Example: p4delegate verify
    """
    from p4delegate_testbed.verification import verify_network

    with progress("Proving", total=None):
        findings = verify_network(config, {}) if config else Testbed(directory).verify()
    if as_json:
        print(json.dumps({"equal": not findings, "findings": [f.to_json() for f in findings]}))
    else:
        print("\n".join(map(str, findings)) or "Every packet fares as the applications' rules say.")
    if findings:
        names = ", ".join(finding.switch for finding in findings)
        raise RunError(f"the real tables differ from the applications' rules for {names}")


def drain(
    switch: Annotated[str, typer.Argument(metavar="SWITCH")],
    undo: Annotated[bool, typer.Option("--undo", help="Let it host again.")] = False,
    directory: options.Directory = DEFAULT_DIRECTORY,
    config: options.Config = None,
) -> None:
    """Move other switches' rules and detours off a switch, before maintenance.

    Example: p4delegate drain s2
    """
    if config:
        from p4delegate_testbed.network.calls import ask_controller, status_socket_of

        remaining = ask_controller(status_socket_of(config), "drain", switch=switch, undo=undo)[
            "remaining"
        ]
    else:
        remaining = Testbed(directory).drain(switch, undo=undo)
    if remaining and not undo:
        raise RunError(
            f"{switch}: {remaining} rules fit nowhere else; they leave once there is room"
        )
    print(f"{switch} may host again." if undo else f"{switch} carries nothing for other switches.")
