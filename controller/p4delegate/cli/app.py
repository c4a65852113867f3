"""The `p4delegate` command. Commands import what they need late, so that it starts fast."""

import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from p4delegate import __version__
from p4delegate.cli import commands, operations, rules
from p4delegate.cli.running_controller import RunningController
from p4delegate.errors import InputError, RunError, abridged

app = typer.Typer(
    help="Flow delegation for P4 switches: a full table borrows room from its neighbours.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    commands.controller,
    commands.status,
    commands.verify,
    commands.explain,
    commands.drain,
    commands.weave,
    operations.doctor,
    operations.reload,
    operations.backup,
    operations.restore,
):
    app.command()(command)

rules_app = typer.Typer(
    help="Load and list rules.\n\nExample: p4delegate rules load rules.csv",
    no_args_is_help=True,
    rich_markup_mode=None,
)
rules_app.command()(rules.load)
rules_app.command()(rules.dump)
app.add_typer(rules_app, name="rules")


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"p4delegate {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print it, and exit.")
    ] = False,
) -> None:
    pass


def _without_testbeds(_: Path) -> NoReturn:
    raise InputError("only the controller is installed, without the testbed; give --config")


def main(join_testbed: Callable[[Path], RunningController] = _without_testbeds) -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its log would bury our one-line errors
    for number in signal.SIGTERM, signal.SIGHUP:  # clean up as after Ctrl-C
        signal.signal(number, signal.default_int_handler)
    try:
        sys.exit(app(standalone_mode=False, obj=join_testbed))
    except (InputError, RunError) as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except OSError as error:
        if error.filename is None:
            raise
        _fail(f"{error.filename}: {error.strerror}", 2)
    except typer.TyperException as error:
        _fail(error.format_message(), error.exit_code)
    except typer.Abort:
        sys.exit(130)
    except Exception as error:
        from p4delegate.p4runtime.status import P4Error  # late, since it brings gRPC along

        if not isinstance(error, P4Error):
            raise
        _fail(f"a P4Runtime call failed with {error.code.name}: {error.message}", 1)


def _fail(message: str, code: int) -> None:
    print(abridged(message), file=sys.stderr)
    sys.exit(code)
