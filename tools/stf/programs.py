"""Finds the v1model programs that have an STF file, and compiles them."""

import functools
import hashlib
import re
import subprocess
import tempfile
from pathlib import Path

from finsy.proto import p4r
from google.protobuf import text_format

COMPILER = "p4c-bm2-ss"
_INCLUDE = re.compile(r'^\s*#\s*include\s*"(.+)"', re.MULTILINE)


class CompileError(Exception):
    pass


def find_programs(folder):
    beside_scripts = (script.with_suffix(".p4") for script in sorted(folder.glob("*.stf")))
    return [each for each in beside_scripts if each.exists() and "v1model.p4" in _whole_text(each)]


def compiled(program, cache, *options):
    """The program as a P4Runtime config. p4c runs only for content that `cache` has not seen."""
    key = hashlib.sha256(
        "".join([_compiler_version(), *options, _whole_text(program)]).encode()
    ).hexdigest()
    if not (cache / key).exists():
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            _compile(program, Path(folder), options).rename(cache / key)
    return p4r.ForwardingPipelineConfig.FromString((cache / key).read_bytes())


def _compile(program, folder, options):
    pipeline, p4info, output = folder / "main.json", folder / "main.p4info.txt", folder / "config"
    command = [COMPILER, *options, program, "-o", pipeline, "--p4runtime-files", p4info]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        lines = result.stderr.splitlines() or [f"status {result.returncode}"]
        raise CompileError(next((line for line in lines if "error" in line), lines[-1]))
    config = p4r.ForwardingPipelineConfig(p4_device_config=pipeline.read_bytes())
    text_format.Parse(p4info.read_text(), config.p4info)
    output.write_bytes(config.SerializeToString())
    return output


def _whole_text(program):
    """With the files that it includes from its own folder."""
    sources = [program]
    for source in sources:
        included = (
            (source.parent / name).resolve() for name in _INCLUDE.findall(source.read_text())
        )
        sources += [each for each in included if each.exists() and each not in sources]
    return "".join(source.read_text() for source in sources)


@functools.cache
def _compiler_version():
    return subprocess.run([COMPILER, "--version"], capture_output=True, text=True).stdout
