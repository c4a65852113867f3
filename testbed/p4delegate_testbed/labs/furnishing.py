"""Gives running switches what their lab has for them: its programs and its rule files."""

import functools
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

from finsy.proto import p4i

from p4delegate.errors import InputError, RunError
from p4delegate.p4runtime.application import Client
from p4delegate.p4runtime.status import Code
from p4delegate.pipeline.program import Program
from p4delegate.rules.model import RuleFile
from p4delegate.rules.transfer import Connect, Refusal, load, switch_for
from p4delegate_testbed.labs import for_controllers
from p4delegate_testbed.labs.preparing import Prepared, prepare
from p4delegate_testbed.labs.registers import write_registers
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.topology.model import Topology

_ROLE = "lab"  # of its own, so that it works beside the lab's controller


class Running(Protocol):
    """What is needed of a testbed."""

    description: dict[str, Any]

    @property
    def directory(self) -> Path: ...

    def p4info(self, switch: str | None = None) -> p4i.P4Info: ...

    def call_switch(self, switch: str, name: str, *arguments: object) -> Any: ...


def furnish(testbed: Running, lab: Topology, prepared: Prepared, *, is_tutorial: bool) -> list[str]:
    """After a start, which has loaded the programs. Gives warnings."""
    folder, description, warnings = Folder(testbed.directory), testbed.description, list[str]()
    if is_tutorial and lab.folder:
        description["tutorial"] = str(lab.folder.absolute())
        folder.write_json(folder.description, description)
    if lab.p4utils_folder and "controller" in description:
        for_controllers.keep_programs(folder, prepared.programs)
        warnings += for_controllers.leave_graph(lab, folder, description["switches"])
    return warnings + _load_all(testbed, prepared.rule_files)


def recompile(testbed: Running, lab: Topology) -> tuple[list[str], list[str]]:
    """Gives the switches that have got their program again, and warnings.

    All that can be wrong with the files is found before a switch is touched.
    """
    if missing := [each for each in lab.warnings if "the missing file" in each]:
        raise InputError(missing[0].partition(": ")[2].replace(", has no effect here", ""))
    with tempfile.TemporaryDirectory() as scratch:
        prepared = prepare(lab, Path(scratch))
        programs = {files: Program.load(files) for files in set(prepared.programs.values())}
        if not programs:
            raise InputError("this testbed was started without a program of your own")
        for name, files in prepared.programs.items():
            with _connect(testbed, name) as client:
                client.set_pipeline(programs[files].source)
        for_controllers.keep_programs(Folder(testbed.directory), prepared.programs)
        if tutorial := testbed.description.get("tutorial"):
            for_controllers.leave_in_build(replace(lab, folder=Path(tutorial)), prepared.programs)
    rule_files = (each for each in prepared.rule_files if each[0] in prepared.programs)
    return list(prepared.programs), prepared.warnings + _load_all(testbed, rule_files)


def write(
    testbed: Running,
    connect: Connect,
    rules: RuleFile,
    switch: str | None,
    on_progress: Callable[[float], None] = lambda _: None,
) -> list[Refusal]:
    """Registers go by Thrift, and all else by P4Runtime."""
    names = testbed.description["switches"]
    registers = [each for each in rules.others if switch and each.entity.HasField("register_entry")]
    rest = replace(rules, others=[each for each in rules.others if each not in registers])
    refusals = load(connect, names, rest, switch, on_progress)
    if switch and registers:
        name = switch_for(names, switch, "--switch")
        call = functools.partial(testbed.call_switch, name)
        refusals += write_registers(call, testbed.p4info(name), registers, f"{rules.source}", name)
    return refusals


def raise_for(refusals: Sequence[Refusal]) -> None:
    if refusals:
        raise RunError(f"{len(refusals)} rules were refused, first {refusals[0]}")


def _load_all(testbed: Running, rule_files: Iterable[tuple[str, RuleFile]]) -> list[str]:
    """What a switch cannot do at all is only a warning."""
    warnings = []
    for switch, rules in rule_files:
        refusals = write(testbed, functools.partial(_connect, testbed), rules, switch)
        warnings += [str(each) for each in refusals if each.error.code is Code.UNIMPLEMENTED]
        raise_for([each for each in refusals if each.error.code is not Code.UNIMPLEMENTED])
    return warnings


def _connect(testbed: Running, switch: str, election_id: int | None = 1) -> Client:
    spec = testbed.description["switches"][switch]
    return Client(spec["address"], spec["device_id"], election_id, role=_ROLE)
