"""Runs the STF tests of p4c's v1model samples: on BMv2, plain and woven, and embedded.

    python -m tools.stf P4C/testdata/p4_16_samples

It fails if a switch fails a test that bare BMv2 passes.
"""

import argparse
import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

from p4delegate_testbed.network.targets import BMV2
from tools.stf.all_remote import AllRemote, Scattered
from tools.stf.entries import ScriptError
from tools.stf.programs import COMPILER, CompileError, compiled, find_programs
from tools.stf.runner import failure
from tools.stf.script import Script
from tools.stf.switches import Bmv2, Embedded

REFERENCE = "bmv2"
KINDS = {
    REFERENCE: Bmv2,
    "embedded": Embedded,
    "woven": partial(AllRemote, Bmv2),
    "scattered": partial(Scattered, Bmv2),
}


def parse_options():
    parser = argparse.ArgumentParser(prog="python -m tools.stf", description=__doc__.split("\n")[0])
    parser.add_argument("folder", type=Path, help="holds NAME.p4 and NAME.stf")
    parser.add_argument("--only", default="*", metavar="GLOB", help="the tests' names")
    parser.add_argument("--switch", action="append", choices=KINDS, help="all by default")
    cache = Path(tempfile.gettempdir(), f"p4delegate-stf-{os.getuid()}")
    parser.add_argument("--cache", type=Path, default=cache, help="for p4c's output")
    return parser.parse_args()


def run_all(programs, kinds, cache):
    """For each kind of switch, the tests that it passes. Prints the exceptions as they come."""
    passed, runnable = {kind: set() for kind in kinds}, 0
    for program in programs:
        try:
            config = compiled(program, cache)
            script = Script(program.with_suffix(".stf").read_text(), config.p4info)
        except (CompileError, ScriptError) as error:
            print(f"{program.stem}: not run: {error}", flush=True)
            continue
        runnable += 1
        for kind in kinds:
            if cause := failure(KINDS[kind](), config, script):
                print(f"{program.stem}: fails on {kind}: {cause}", flush=True)
            else:
                passed[kind].add(program)
    print(f"\n{len(programs)} tests, of which {runnable} can be run")
    return passed


def main():
    options = parse_options()
    kinds = list(dict.fromkeys(options.switch or KINDS))
    for tool in [COMPILER] if kinds == ["embedded"] else [COMPILER, BMV2]:
        if shutil.which(tool) is None:
            sys.exit(f"{tool} is not installed; see docs/install.md")
    programs = [p for p in find_programs(options.folder) if Path(p.stem).match(options.only)]
    if not programs:
        sys.exit(f"{options.folder}: no v1model program named {options.only} has an STF file")
    passed = run_all(programs, kinds, options.cache)
    reference = passed.get(REFERENCE, set())
    for kind, tests in passed.items():
        shared = f", and {len(tests & reference)} of the {len(reference)} that {REFERENCE} passes"
        print(f"{kind} passes {len(tests)}{shared if reference and kind != REFERENCE else ''}")
    sys.exit(any(reference - tests for tests in passed.values()))


if __name__ == "__main__":
    main()
