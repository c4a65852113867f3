"""Compiles the project's P4 programs with p4c, each into a `compiled` folder beside its source.

    python -m tools.compile_p4

`sources.sha256` records what the output was made from, so that a test can tell when it is stale.
"""

import hashlib
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
INCLUDE_FOLDER = ROOT / "p4src"
_TRACED = re.compile("p4src/|examples/|tests/small/mistake")
_INCLUDE = re.compile(r'^\s*#include "(.+)"', re.MULTILINE)


def programs() -> list[Path]:
    patterns = "p4src/main.p4", "[!.]*/*/main.p4", "tests/small/*/main.p4"
    return sorted(path for each in patterns for path in ROOT.glob(each))


def source_hash(program: Path) -> str:
    """Covers the program and all that it includes from this project."""
    digest = hashlib.sha256()
    sources = [program]
    for source in sources:
        text = source.read_text()
        digest.update(text.encode())
        for name in _INCLUDE.findall(text):
            beside = source.parent / name
            included = beside if beside.exists() else INCLUDE_FOLDER / name
            if included not in sources:
                sources.append(included)
    return digest.hexdigest()


def compile_program(program: Path) -> None:
    output = program.parent / "compiled"
    output.mkdir(exist_ok=True)
    command = ["p4c-bm2-ss", "-I", str(INCLUDE_FOLDER), program.name, "-o", "compiled/main.json"]
    command += ["--p4runtime-files", "compiled/main.p4info.txt"]
    subprocess.run(command, cwd=program.parent, check=True)

    def pruned(node: dict[str, Any]) -> dict[str, Any]:
        """Source positions stay where traces are read, unless they hold a machine's path."""
        source = node.get("source_info", {}).get("filename", "/")
        if not (_TRACED.match(str(program.relative_to(ROOT))) and source[0] != "/"):
            node.pop("source_info", None)
        return node

    pipeline = json.loads((output / "main.json").read_text(), object_hook=pruned)
    (output / "main.json").write_text(json.dumps(pipeline, indent=1) + "\n")
    (output / "sources.sha256").write_text(source_hash(program) + "\n")


if __name__ == "__main__":
    if shutil.which("p4c-bm2-ss") is None:
        sys.exit("p4c-bm2-ss is not installed; see docs/install.md")
    for each in programs():
        print("compiling", each.relative_to(ROOT))
        compile_program(each)
