"""Starts keepers, controllers and commands as forks of a process that has loaded their libraries.

Loading is most of a start, and starts would be half of the tests' time. Tests that call
`Testbed.up` or `subprocess` themselves get fresh interpreters, as users do.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from multiprocessing.reduction import DupFd
from pathlib import Path

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "ortools.sat.python.cp_model",
        "p4delegate.runtime.controller",
        "p4delegate.verify.findings",
        "p4delegate_testbed.cli",
        "p4delegate_testbed.network.wiring",
        "p4delegate_testbed.switch.command",
    ]
)


class _Descriptor(int):
    def __reduce__(self):
        return _detach, (DupFd(int(self)),)


def _detach(duplicate):
    return duplicate.detach()


def launch(module, log, folder, descriptors=()):
    """Stands in for `processes.launch`. The process bears no mark, and ends with the tests."""
    arguments = module, log, folder, dict(os.environ), [*map(_Descriptor, descriptors)]
    process = _FORKS.Process(target=_run, args=arguments, daemon=True)
    process.start()
    return process.pid


def run(module, cwd=None):
    """Stands in for `subprocess.run` of a Python module, with its output captured as text."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        arguments = module, outputs, cwd or Path.cwd(), dict(os.environ)
        process = _FORKS.Process(target=_run_a_command, args=arguments)
        process.start()
        process.join()
        texts = (each.read_text() for each in outputs)
        return subprocess.CompletedProcess(module, process.exitcode, *texts)


def _run_a_command(module, outputs, folder, environment):
    os.environ.clear()
    os.environ.update(environment)
    _run_module(module, outputs, folder)


def _run(module, log, folder, environment, _kept_open):
    os.setsid()
    os.environ.update(environment)
    _run_module(module, [log, log], folder)


def _run_module(module, outputs, folder):
    os.chdir(folder)
    for stream, path in enumerate(outputs, start=1):
        with path.open("ab") as output:
            os.dup2(output.fileno(), stream)
    sys.argv[:] = module
    runpy.run_module(module[0], run_name="__main__", alter_sys=True)
