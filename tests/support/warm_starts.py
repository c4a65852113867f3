"""Starts keepers and controllers as forks of a process that has loaded their libraries.

Loading is most of a start, and starts would be half of the tests' time. Tests that call
`Testbed.up` or a command themselves get fresh interpreters, as users do.
"""

import multiprocessing
import os
import runpy
import sys
from multiprocessing.reduction import DupFd

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        "ortools.sat.python.cp_model",
        "p4delegate.runtime.controller",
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


def _run(module, log, folder, environment, _kept_open):
    os.setsid()
    os.chdir(folder)
    os.environ.update(environment)
    with log.open("ab") as output:
        for stream in 1, 2:
            os.dup2(output.fileno(), stream)
    sys.argv[:] = module
    runpy.run_module(module[0], run_name="__main__", alter_sys=True)
