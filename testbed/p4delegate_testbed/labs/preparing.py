"""Compiles a lab's programs and reads its rule files, before anything is started."""

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from p4delegate.config import ProgramConfig
from p4delegate.pipeline.program import Program
from p4delegate.rules.model import OtherProgramError, RuleFile
from p4delegate.rules.reading import read_rules
from p4delegate_testbed.labs.compiling import Compiler
from p4delegate_testbed.topology.model import Topology


class Prepared(NamedTuple):
    programs: dict[str, ProgramConfig]
    """Of the switches that do not run the controller's default."""
    rule_files: list[tuple[str, RuleFile]]
    warnings: list[str]


def prepare(
    lab: Topology,
    scratch: Path,
    default: ProgramConfig | None = None,
    compiled: Iterable[ProgramConfig] = (),
) -> Prepared:
    """p4c's output goes into `scratch`. A JSON that is among `compiled` has that P4Info."""
    compiler, load = Compiler(scratch, compiled, lab.p4c_args), functools.cache(Program.load)
    programs = {n: compiler.files_of(s.program) for n, s in lab.switches.items() if s.program}
    prepared = Prepared(programs, [], compiler.warnings)
    for name, switch in lab.switches.items():
        paths = [*filter(None, (switch.command_file, switch.rule_file))]
        for path in paths:
            try:
                program = load(programs.get(name, default)).source
                file = read_rules(path, program, skips_bad_commands=True)
            except OtherProgramError as error:
                state = "empty" if len(paths) == 1 else "without these rules"
                prepared.warnings.append(f"{error}; {name} starts {state}")
            else:
                prepared.rule_files.append((name, file))
                prepared.warnings.extend(w for w in file.warnings if w not in prepared.warnings)
    return prepared
