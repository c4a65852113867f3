"""Commands that find out what happens to packets and rules, and what the machine can do."""

import json
from typing import Annotated

import typer

from p4delegate.cli import operations, options
from p4delegate.errors import InputError, RunError
from p4delegate.output import progress
from p4delegate_testbed.testbed import Testbed


def pingall(
    directory: options.Directory = options.DEFAULT_DIRECTORY, as_json: options.AsJson = False
) -> None:
    """Ping every host from every other.

    Example: p4delegate pingall
    """
    testbed = Testbed(directory)
    with progress("Pinging") as report:
        silent = testbed.ping_all(report)
    pairs, lost = len(silent) * (len(silent) - 1), sum(map(len, silent.values()))
    if as_json:
        print(json.dumps({"pairs": pairs, "unanswered": silent}))
    else:
        for host, others in silent.items():
            if others:
                print(f"{host}: no answer from {' '.join(others)}")
        print(f"{pairs - lost} of {pairs} pings were answered.")
    if lost:
        from p4delegate.pipeline.built_in_frames import is_built_in

        host, others = next(each for each in silent.items() if each[1])
        advice = f"`p4delegate trace {host} {others[0]}` follows a packet"
        if any(is_built_in(table.layout) for table in testbed.tables()):
            advice = "`p4delegate route` installs paths"
        raise RunError(f"{lost} pings got no answer; {advice}")


def trace(
    source: Annotated[str, typer.Argument(metavar="FROM")],
    destination: Annotated[str, typer.Argument(metavar="TO")],
    fields: options.Fields = None,
    frame: Annotated[
        str | None, typer.Option(metavar="HEX", help="Send these bytes instead.")
    ] = None,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    as_json: options.AsJson = False,
) -> None:
    """Send a packet between two hosts, and show each hop and what each switch did with it.

    It is UDP, unless the fields say otherwise.

    Example: p4delegate trace h1 h2 ip_proto=6 l4_dst=80
    """
    from p4delegate_testbed.debugging import tracing

    try:
        given = bytes.fromhex(frame) if frame else None
    except ValueError:
        raise InputError("--frame: write its bytes as pairs of hexadecimal digits") from None
    if given and (fields or not 14 <= len(given) <= 1500):
        raise InputError("--frame: it takes 14 to 1,500 bytes, and no fields beside it")
    testbed = Testbed(directory)
    named = options.fields_by_name(fields)
    with progress("Tracing") as report:
        traced = tracing.trace(testbed, source, destination, named, given, report)
    print(json.dumps(traced, indent=2) if as_json else "\n".join(tracing.in_words(traced)))


def read(
    switch: Annotated[str, typer.Argument(metavar="SWITCH")],
    name: Annotated[str | None, typer.Argument(metavar="[NAME]")] = None,
    index: Annotated[int | None, typer.Argument(metavar="[INDEX]")] = None,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    as_json: options.AsJson = False,
) -> None:
    """Print a switch's tables, counters, meters and registers; or the one that is named.

    Example: p4delegate read s1 byte_counts 3
    """
    from p4delegate_testbed.debugging import contents

    found = contents.read(Testbed(directory), switch, name, index)
    print(json.dumps(found, indent=2) if as_json else "\n".join(contents.in_words(found)))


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
