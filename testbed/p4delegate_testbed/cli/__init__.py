"""Adds the testbed's commands to the controller's."""

from collections.abc import Callable

from p4delegate.cli import app as controllers
from p4delegate_testbed.cli import diagnosis, evaluation, experiment, fit, network, rules
from p4delegate_testbed.testbed import Testbed

app = controllers.app
COMMANDS: list[Callable[..., None]] = [
    *(network.demo, network.up, network.recompile, network.down, network.fault),
    *(rules.check, fit.fit, rules.route),
    *(diagnosis.pingall, diagnosis.trace, diagnosis.read, diagnosis.doctor),
    *(evaluation.generate, evaluation.simulate, evaluation.sweep, evaluation.report),
    *(evaluation.replay, experiment.experiment),
]
for command in COMMANDS:
    app.command()(command)
app.command("exec")(network.exec_in_host)


def main() -> None:
    controllers.main(join_testbed=Testbed)
