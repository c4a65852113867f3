"""Commands that find out what happens to packets and rules, and what the machine can do."""

import json
from typing import Annotated

import typer

from p4delegate.cli import operations, options
from p4delegate.errors import RunError
from p4delegate.output import progress
from p4delegate_testbed.testbed import Testbed


def pingall(
    directory: options.Directory = options.DEFAULT_DIRECTORY, as_json: options.AsJson = False
) -> None:
    """Ping every host from every other.

    Example: p4delegate pingall
    """
    with progress("Pinging") as report:
        silent = Testbed(directory).ping_all(report)
    pairs, lost = len(silent) * (len(silent) - 1), sum(map(len, silent.values()))
    if as_json:
        print(json.dumps({"pairs": pairs, "unanswered": silent}))
    else:
        for host, others in silent.items():
            if others:
                print(f"{host}: no answer from {' '.join(others)}")
        print(f"{pairs - lost} of {pairs} pings were answered.")
    if lost:
        raise RunError(f"{lost} pings got no answer; `p4delegate route` installs paths")


def trace(
    source: Annotated[str, typer.Argument(metavar="FROM")],
    destination: Annotated[str, typer.Argument(metavar="TO")],
    fields: options.Fields = None,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    as_json: options.AsJson = False,
) -> None:
    """Send a packet between two hosts, and show each hop with its marker and its rule.

    It is UDP, unless the fields say otherwise.

    Example: p4delegate trace h1 h2 ip_proto=6 l4_dst=80
    """
    from p4delegate_testbed.cli import tracing

    traced = tracing.trace(Testbed(directory), source, destination, options.fields_by_name(fields))
    print(json.dumps(traced, indent=2) if as_json else "\n".join(tracing.in_words(traced)))


def doctor(config: options.Config = None, as_json: options.AsJson = False) -> None:
    """Check that this machine can run a testbed; or, with --config, a controller's network.

    Example: p4delegate doctor
    """
    from p4delegate_testbed.network.doctor import examine

    if config:
        operations.doctor(config, as_json)
        return

    checks = list(examine())
    if as_json:
        print(json.dumps({check.subject: check.is_ok for check in checks}))
    else:
        for check in checks:
            print(
                f"yes  {check.subject}" if check.is_ok else f"no   {check.subject}: {check.advice}"
            )
    for check in checks:
        if check.is_needed and not check.is_ok:
            raise RunError(f"a testbed needs {check.subject}: {check.advice}")
