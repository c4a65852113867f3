"""Commands that find out what happens to packets and rules, and what the machine can do."""

import json
from typing import Annotated

import typer

from p4delegate.errors import InputError, RunError
from p4delegate_testbed.cli import options
from p4delegate_testbed.cli.output import progress
from p4delegate_testbed.testbed import DEFAULT_DIRECTORY, Testbed

Fields = Annotated[list[str] | None, typer.Argument(metavar="[FIELD=VALUE...]")]


def pingall(
    directory: options.Directory = DEFAULT_DIRECTORY, as_json: options.AsJson = False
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
    fields: Fields = None,
    directory: options.Directory = DEFAULT_DIRECTORY,
    as_json: options.AsJson = False,
) -> None:
    """Send a packet between two hosts, and show each hop with its marker and its rule.

    It is UDP, unless the fields say otherwise.

    Example: p4delegate trace h1 h2 ip_proto=6 l4_dst=80
    """
    from p4delegate_testbed import tracing

    traced = tracing.trace(Testbed(directory), source, destination, _by_name(fields))
    print(json.dumps(traced, indent=2) if as_json else "\n".join(tracing.in_words(traced)))


def explain(
    switch: Annotated[str, typer.Argument(metavar="SWITCH")],
    fields: Fields = None,
    priority: Annotated[int | None, typer.Option(help="If several rules have the match.")] = None,
    directory: options.Directory = DEFAULT_DIRECTORY,
    config: options.Config = None,
    as_json: options.AsJson = False,
) -> None:
    """Say where the rule with this match lives and why, or why it was refused.

    Example: p4delegate explain s1 ipv4_dst=10.0.0.0/24 l4_dst=80
    """
    if config:
        from p4delegate_testbed.network.calls import ask_controller, status_socket_of

        question = {"switch": switch, "match": _by_name(fields), "priority": priority}
        answer = ask_controller(status_socket_of(config), "explain", **question)
    else:
        answer = Testbed(directory).explain(switch, _by_name(fields), priority)
    print(
        json.dumps(answer) if as_json else "\n".join(filter(None, [answer["rule"], answer["why"]]))
    )


def doctor(as_json: options.AsJson = False) -> None:
    """Check that this machine can run a testbed.

    Example: p4delegate doctor
    """
    from p4delegate_testbed.doctor import examine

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


def _by_name(fields: list[str] | None) -> dict[str, str]:
    pairs = [field.partition("=") for field in fields or ()]
    for name, equals, _ in pairs:
        if not equals:
            raise InputError(f"{name}: write a field as NAME=VALUE, such as l4_dst=80")
    return {name: value for name, _, value in pairs}
