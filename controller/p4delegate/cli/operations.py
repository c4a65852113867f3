"""Commands that check, change, back up and restore a controller while it runs."""

import contextlib
import json
import time
from pathlib import Path
from typing import Annotated

import typer

from p4delegate.cli import options
from p4delegate.cli.running_controller import RunningController, find_controller
from p4delegate.errors import InputError, RunError
from p4delegate.output import progress, warn
from p4delegate.troubles import troubles

_RESTART_S = 300
File = Annotated[Path, typer.Argument(metavar="FILE")]


def doctor(
    config: Annotated[Path, typer.Option(help="A running controller's config.")],
    as_json: options.AsJson = False,
) -> None:
    """Check each switch's CPU port, and each link's far end and largest frame.

    Example: p4delegate doctor --config controller.json
    """
    with progress("Probing", total=None):
        status = RunningController(config).check()
    sizes = zip(status["links"], status["largest_frames"], strict=True)
    links = [{"ends": ends, "largest_frame": size} for ends, size in sizes]
    found = list(troubles(status))
    if as_json:
        print(json.dumps({"links": links, "problems": found}, indent=2))
    else:
        for link in (each for each in links if each["largest_frame"]):
            print(
                f"yes  {' to '.join(link['ends'])}: frames of up to {link['largest_frame']} bytes"
            )
        print("".join(f"no   {each}\n" for each in found), end="")
    if found:
        raise RunError(f"the network has failed its check: {found[0]}")


def reload(
    context: typer.Context,
    overwrites: options.Overwrite = False,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    config: options.Config = None,
) -> None:
    """Have a running controller read its config again, as SIGHUP does.

    Example: p4delegate reload --config controller.json
    """
    with progress("Reloading", total=None):
        answer = find_controller(context, directory, config).reload(overwrites=overwrites)
    print("\n".join(f"{c[0].upper()}{c[1:]}." for c in answer["changes"]) or "Nothing has changed.")
    warn(troubles(answer))


def backup(
    context: typer.Context,
    file: File,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    config: options.Config = None,
) -> None:
    """Copy the journal, with every rule acknowledged so far. The controller may be running.

    Example: p4delegate backup monday.journal --config controller.json
    """
    from p4delegate.runtime.persistence.backups import back_up

    settings = find_controller(context, directory, config).settings
    assert settings.journal
    back_up(settings.journal, file)
    print(f"Wrote {file}.")


def restore(
    context: typer.Context,
    file: File,
    overwrites: options.Overwrite = False,
    directory: options.Directory = options.DEFAULT_DIRECTORY,
    config: options.Config = None,
) -> None:
    """Make a backup the journal. A controller that is running starts afresh from it.

    Example: p4delegate restore monday.journal --config controller.json
    """
    from p4delegate.runtime.persistence import backups
    from p4delegate.runtime.persistence.journal import JournalInUseError
    from p4delegate.runtime.persistence.programs import Programs

    controller = find_controller(context, directory, config)
    journal = controller.settings.journal
    assert journal
    kept = backups.kept_path(journal)
    with contextlib.ExitStack() as stack:
        stack.callback(backups.discard_staged, journal)
        with contextlib.closing(backups.stage(file, journal)) as staged:
            try:
                Programs(controller.settings).checked(staged)
            except RunError as error:
                raise InputError(str(error).replace(str(staged.path), str(file))) from None
        try:
            backups.restore_while_stopped(journal, overwrites=overwrites)
        except JournalInUseError:
            controller.restore(overwrites=overwrites)
            _wait_for_the_restart(controller, backups.staged_path(journal))
    print(f"{file} is the journal now. The one before is {kept}.")


def _wait_for_the_restart(controller: RunningController, staged: Path) -> None:
    deadline = time.monotonic() + _RESTART_S
    with progress("Restoring", total=None):
        while time.monotonic() < deadline:
            with contextlib.suppress(RunError):
                if not staged.exists() and controller.status():
                    return
            time.sleep(0.1)
    raise RunError(f"the controller has not come back after {_RESTART_S} s; see its log")
