"""Adds the testbed's commands to the controller's."""

from collections.abc import Callable

import typer

from p4delegate.cli import app as controllers
from p4delegate_testbed.cli import diagnosis, evaluation, network, rules
from p4delegate_testbed.testbed import Testbed

app = controllers.app
COMMANDS: list[Callable[..., None]] = [
    *(network.demo, network.up, network.down, network.fault),
    *(rules.check, rules.route),
    *(diagnosis.pingall, diagnosis.trace, diagnosis.doctor),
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
    controllers.main(join_testbed=Testbed)
