"""Commands that run the controller, or ask it something."""

import gc
import json
import logging
import signal
from pathlib import Path
from typing import Annotated

import typer

from p4delegate.cli import options
from p4delegate.cli.running_controller import find_controller
from p4delegate.errors import InputError, RunError
from p4delegate.output import progress, warn, writing


def controller(
    config: Annotated[Path, typer.Argument(metavar="CONFIG")],
    delegate: options.Delegate = None,
    share: options.Share = None,
    takes_over: Annotated[
        bool, typer.Option("--take-over", help="Even if another controller is in charge.")
    ] = False,
    overwrites: options.Overwrite = False,
) -> None:
    """Run the controller alone, in the foreground, for any P4Runtime switches.

    Example: p4delegate controller controller.json
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until it can reload
    from p4delegate.config import ControllerConfig, load_config

    def read_config() -> ControllerConfig:
        names = {"delegate": options.table_names(delegate), "share": options.table_names(share)}
        return load_config(config, {setting: its for setting, its in names.items() if its})

    settings = read_config()
    from p4delegate.runtime.controller import run_controller

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("p4delegate").setLevel(logging.INFO)
    run_controller(settings, read_config, takes_over=takes_over, overwrites=overwrites)


def status(
    context: typer.Context,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    config: options.Config = None,
    as_json: options.AsJson = False,
    watch: Annotated[bool, typer.Option("--watch", help="Redraw it until Ctrl-C.")] = False,
) -> None:
    """Show table use and delegations.

    Example: p4delegate status --watch
    """
    running = find_controller(context, directory, config)
    if as_json and watch:
        raise InputError("--watch is for a terminal; for a program, use --json alone or /metrics")
    if as_json:
        print(json.dumps(running.status(), indent=2))
        return
    from p4delegate.cli.tables import status_view, watch_status

    if watch:
        watch_status(running)
    else:
        print(status_view(running))


def verify(
    context: typer.Context,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    config: options.Config = None,
    as_json: options.AsJson = False,
) -> None:
    """Prove that the switches' real tables equal the applications' rules.

    If they do not, print a packet that shows it.

    Example: p4delegate verify
    """
    running = find_controller(context, directory, config)
    gc.disable()  # collections would walk all the entries again and again, and free nothing
    with progress("Proving") as report:
        findings, left_out, unproved, failed = running.verdict(report)
    is_equal = not (findings or unproved)
    if as_json:
        found = [finding.to_json() for finding in findings]
        facts = {"equal": is_equal, "findings": found, "left_out": left_out}
        print(json.dumps(facts | {"failed_checks": failed}))
    else:
        lines = [
            *map(str, findings),
            *["Every packet fares as the applications' rules say."] * (is_equal and not failed),
            *(f"{each[0].upper()}{each[1:]}." for each in failed),
        ]
        lines += [f"Down, and left out of the proof: {', '.join(left_out)}"] * bool(left_out)
        print("\n".join(lines))
    if findings:
        names = ", ".join(dict.fromkeys(finding.switch for finding in findings))
        raise RunError(f"the real tables differ from the applications' rules for {names}")
    if unproved:
        raise RunError(f"nothing is proved of the rules of {', '.join(unproved)}")
    if failed:
        raise RunError(failed[0])


def explain(
    context: typer.Context,
    switch: Annotated[str, typer.Argument(metavar="SWITCH")],
    fields: options.Fields = None,
    priority: Annotated[int | None, typer.Option(help="If several rules have the match.")] = None,
    table: Annotated[str | None, typer.Option(help="If several tables have the fields.")] = None,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    config: options.Config = None,
    as_json: options.AsJson = False,
) -> None:
    """Say where the rule with this match lives and why, or why it was refused.

    Example: p4delegate explain s1 ipv4_dst=10.0.0.0/24 l4_dst=80
    """
    answer = find_controller(context, directory, config).explain(
        switch, options.fields_by_name(fields), priority, table=table
    )
    print(
        json.dumps(answer) if as_json else "\n".join(filter(None, [answer["rule"], answer["why"]]))
    )


def drain(
    context: typer.Context,
    switch: Annotated[str, typer.Argument(metavar="SWITCH")],
    undo: Annotated[bool, typer.Option("--undo", help="Let it host again.")] = False,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    config: options.Config = None,
) -> None:
    """Move other switches' rules and detours off a switch, before maintenance.

    Example: p4delegate drain s2
    """
    remaining = find_controller(context, directory, config).drain(switch, undo=undo)
    if remaining and not undo:
        raise RunError(
            f"{switch}: {remaining} rules fit nowhere else, or their detours have no other way;"
            " they leave once there is room, or a way"
        )
    print(f"{switch} may host again." if undo else f"{switch} carries nothing for other switches.")


def weave(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="With p4c's JSON and P4Info.")],
    out: Annotated[Path, typer.Option(help="The folder to write to.")] = Path("woven"),
    capacity: Annotated[
        list[str] | None, typer.Option(metavar="[TABLE=]N", help="Of delegated tables; repeatable.")
    ] = None,
    cpu_port: Annotated[int, typer.Option(min=0, max=510)] = 510,
    delegate: options.Delegate = None,
    share: options.Share = None,
) -> None:
    """Write a program as the switches would run it, for inspection.

    Example: p4delegate weave build --out woven
    """
    from p4delegate.config import OTHER_TABLES, ProgramConfig, Sharing
    from p4delegate.from_settings import check_names, check_sharing
    from p4delegate.pipeline.program import Program

    files = ProgramConfig.in_folder(folder)
    if out.resolve() == folder.resolve():
        raise InputError(f"{out}: the program itself is there; choose another folder with --out")
    names = options.table_names(delegate)
    shared = options.table_names(share) or ()
    program = Program.load(files, names, Sharing(shared))
    check_names(names, [program])
    check_sharing(shared, [program])
    warn(program.unmet_choices(names))
    given = map(options.parse_capacity, capacity or ())
    sizes = {name or OTHER_TABLES: size for name, size in given}
    for note in program.unmet_capacities([sizes]):
        raise InputError(note)
    woven = program.for_switch(sizes, cpu_port)
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        (out / "woven.json").write_text(json.dumps(json.loads(woven.p4_device_config), indent=1))
        (out / "woven.p4info.txt").write_text(str(woven.p4info))
    print(f"Wrote {out / 'woven.json'} and {out / 'woven.p4info.txt'}.")
