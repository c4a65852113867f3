"""Gets p4c's output for a program: by running p4c, or from where an earlier run left it."""

import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from p4delegate.config import ProgramConfig, is_p4info
from p4delegate.errors import InputError
from p4delegate.files import read_bytes

P4C = "p4c-bm2-ss"
_P4CS_OWN = {"core.p4": b"extern packet_in", "v1model.p4": b"package V1Switch"}
"""A lab's file of such a name replaces p4c's only if it is an edited copy, and so has this."""
_HARMLESS_OPTION = re.compile(r"-[DU]\w+(=[\w.+-]*)?")
_WITHOUT_EFFECT = re.compile(
    r"--(target|arch|std|p4v|emit-externs|p4runtime-\w+|W\w+)\b.*|-[abxo] .*"
)
_INCLUDE_LINK = "included-"
_OUTPUT_FOLDERS = ".", "build", "compiled"
_P4_14 = re.compile(rb"^\s*(header_type\s+\w+|parser\s+start|control\s+ingress)\s*\{", re.MULTILINE)


class NoCompilerError(InputError):
    """The program may be sound."""


class Compiler:
    """Compiles each source once, into a folder that the caller owns."""

    def __init__(
        self, output: Path, compiled: Iterable[ProgramConfig] = (), arguments: Sequence[str] = ()
    ) -> None:
        """`arguments` are those that the lab would give p4c."""
        self.warnings: list[str] = []
        self._output = output
        self._includes, others = split_includes(arguments)
        self._options = list(_options_in(others, self.warnings))
        self._known = {files.device_config: files for files in compiled}

    def files_of(self, program: Path) -> ProgramConfig:
        """`program` is a source, a JSON for BMv2, or a folder with one program."""
        if (path := program.absolute()) not in self._known:
            self._known[path] = self._find(path, program)
        return self._known[path]

    def _find(self, path: Path, name: Path) -> ProgramConfig:
        if not path.exists():
            raise InputError(f"{name}: no such file or folder")
        if path.is_dir():
            has_output = any(map(is_p4info, path.iterdir()))
            if not has_output and len(sources := list(path.glob("*.p4"))) == 1:
                return self.files_of(sources[0])
            return ProgramConfig.in_folder(name)
        if path.suffix == ".json":
            if p4info := _p4info_for(path):
                return ProgramConfig(p4info=p4info, device_config=path)
            raise InputError(f"{name}: no P4Info is beside it; compile with --p4runtime-files")
        if shutil.which(P4C):
            return self._compile(path, name)
        for output in (path.parent / each / f"{path.stem}.json" for each in _OUTPUT_FOLDERS):
            if output.is_file() and (p4info := _p4info_for(output)):
                self.warnings.append(f"{name}: {P4C} is not installed, so {output} stands for it")
                return ProgramConfig(p4info=p4info, device_config=output)
        raise NoCompilerError(
            f"{name}: {P4C} is not installed, and no JSON with a P4Info is beside the source or in"
            " build/; install p4c (the package p4lang-p4c, or the image p4lang/p4c)"
        )

    def _compile(self, source: Path, name: Path) -> ProgramConfig:
        folder = Path(tempfile.mkdtemp(dir=self._output))
        files = ProgramConfig(
            p4info=folder / "program.p4info.txt", device_config=folder / "program.json"
        )
        language = "p4-14" if _P4_14.search(read_bytes(source)) else "p4-16"
        command = [P4C, "--std", language, "--Wdisable"]
        command += ["--p4runtime-files", files.p4info.name, "-o", files.device_config.name]
        # p4c hands the path to a shell, so it gets a link with a harmless name.
        (folder / "lab").symlink_to(source.parent)
        is_harmless = re.fullmatch(r"[\w.+-]+", source.name)
        linked = Path("lab", source.name) if is_harmless else Path("source.p4")
        if not is_harmless:
            (folder / linked).symlink_to(source)
        includes = self._link_includes(source, folder)
        namesakes = (path for name in _P4CS_OWN if (path := source.parent / name).is_file())
        if all(_P4CS_OWN[path.name] in read_bytes(path) for path in namesakes):
            # The lab's options come first, unless this folder must stand in for the source's own.
            includes.insert(len(includes) if is_harmless else 0, "lab")
        command += [*(f"-I{link}" for link in includes), *self._options, str(linked)]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if run.returncode:
            errors = run.stderr.replace(str(linked), str(name)).replace("lab/", f"{name.parent}/")
            for number, include in enumerate(self._includes):
                errors = errors.replace(f"{_INCLUDE_LINK}{number}/", f"{include}/")
            raise InputError(f"{name}: p4c cannot compile it:\n{errors.strip()}")
        return files

    def _link_includes(self, source: Path, folder: Path) -> list[str]:
        """Links each of the lab's include folders into `folder`, and returns the links' names."""
        links = []
        for number, include in enumerate(self._includes):
            target = source.parent / include
            warning = f"p4c's option -I {include} names no folder, so it has no effect"
            if target.is_dir():
                links.append(f"{_INCLUDE_LINK}{number}")
                (folder / links[-1]).symlink_to(target)
            elif warning not in self.warnings:
                self.warnings.append(warning)
        return links


def split_includes(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Returns the folders that p4c's arguments name with `-I`, and the other arguments."""
    includes = []
    others = []
    words = iter(arguments)
    for word in words:
        if word.startswith("-I"):
            includes.append(word.removeprefix("-I").strip() or next(words, "."))
        else:
            others.append(word)
    return includes, others


def _options_in(arguments: Sequence[str], warnings: list[str]) -> Iterator[str]:
    """Yields the options that define macros. p4c hands them to a shell, so they must be plain."""
    for option in re.split(r" (?=-)", " ".join(arguments)) if arguments else ():
        if re.fullmatch(r"(--arch|-a)[ =](?!v1model)\S+", option):
            raise InputError(f"the lab compiles with {option}, and only v1model runs here")
        if _HARMLESS_OPTION.fullmatch(joined := re.sub("(?<=^-[DU]) ", "", option)):
            yield joined
        elif not _WITHOUT_EFFECT.fullmatch(option):
            warnings.append(f"p4c's option {option} is left out, so another program may result")


def compiled_programs_in(folder: Path) -> list[Path]:
    """The JSON files that have a P4Info."""
    found = (path for each in _OUTPUT_FOLDERS for path in sorted((folder / each).glob("*.json")))
    return [path for path in found if _p4info_for(path) and b'"pipelines"' in read_bytes(path)]


def _p4info_for(program: Path) -> Path | None:
    """The one whose name begins as the program's does; else the only one there."""
    found = [each for each in sorted(program.parent.iterdir()) if is_p4info(each)]
    start = re.compile(rf"{re.escape(program.stem)}(\.|_p4)")
    named = [each for each in found if start.match(each.name)]
    others = [p for p in program.parent.glob("*.json") if p != program and p not in found]
    is_alone = len(found) == 1 and not any(b'"pipelines"' in read_bytes(p) for p in others)
    return next(iter(named or found * is_alone), None)
