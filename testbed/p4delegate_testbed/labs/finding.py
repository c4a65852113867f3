"""Finds a lab's parts, by the conventions of p4lang/tutorials and of p4-utils."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from p4delegate.errors import InputError
from p4delegate.files import as_path, read_bytes, read_text
from p4delegate_testbed.labs.compiling import compiled_programs_in, split_includes
from p4delegate_testbed.topology.loading import SHIPPED, load_topology
from p4delegate_testbed.topology.model import Switch, Topology
from p4delegate_testbed.topology.p4utils.script import is_network_script
from p4delegate_testbed.topology.tutorials import find_named

_SOLUTION = "solution"
_USES_MININET = re.compile(rb"from mininet|import mininet")
_TOPOLOGIES = "p4app.json", "p4app*.json", "topology.json", "*topo*.json", "*/topology.json"
"""The first that fits counts. p4-utils leaves a `topology.json` of its own beside its file."""


def find_lab(
    name: str | Path | Topology, topology: Path | None = None, program: Path | None = None
) -> Topology:
    """`name` is a folder, or anything that `load_topology` takes. The other two are the flags."""
    if isinstance(name, Topology):
        return _each_switch(name, lambda s: replace(s, program=program or s.program))
    folder = as_path(name)
    if not folder.is_dir() or ((SHIPPED / f"{name}.json").is_file() and not topologies_in(folder)):
        if topology:
            raise InputError(f"--topology chooses a file in a folder, and {name} is none")
        return _without_a_folder(load_topology(name), program)
    root = folder
    if folder.absolute().name == _SOLUTION and not topologies_in(folder):
        root = folder.absolute().parent  # whose files of the same names it replaces
    file = _inside(root, topology) if topology else _topology_in(root)
    lab = _each_switch(load_topology(file), lambda switch: _as_its_rule_file_says(switch, file))
    lab = replace(lab, p4c_args=_counted_from(root, [*lab.p4c_args, *_make_arguments(root)]))
    is_a_saved_graph = lab.p4utils_graph and not topology and not is_network_script(file)
    for script in _scripts_in(root)[:1] if is_a_saved_graph else ():
        warning = (
            f"{file} is what p4-utils saved of an earlier run. If {script.name} has changed since,"
            f" give --topology {script.name}"
        )
        lab = replace(lab, warnings=(*lab.warnings, warning))
    given = program and _inside(root, program)
    lab = replace(_with_program(lab, given, lambda: _program_in(root, lab)), folder=root)
    return lab if root is folder else _with_solutions(lab, folder)


def is_a_lab(folder: Path) -> bool:
    whole = folder.absolute()
    return bool(topologies_in(folder) or (whole.name == _SOLUTION and topologies_in(whole.parent)))


def topologies_in(folder: Path) -> list[Path]:
    """Returns the files that could be a lab's topology, without executing any."""
    if (named := _make_variable(folder, "TOPO")) and (folder / named).is_file():
        return [folder / named]
    files = next(filter(None, (sorted(folder.glob(pattern)) for pattern in _TOPOLOGIES)), [])
    return files or _scripts_in(folder)


def _scripts_in(folder: Path) -> list[Path]:
    scripts = list(filter(is_network_script, sorted(folder.glob("*.py"))))
    return [folder / "network.py"] if folder / "network.py" in scripts else scripts


def sources_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.p4")) or sorted(folder.glob("p4src/*.p4"))


def _without_a_folder(lab: Topology, program: Path | None) -> Topology:
    """A file says which program to run only if it does so for every switch."""
    with_own = [name for name, switch in lab.switches.items() if switch.program]
    if program:
        return _each_switch(lab, lambda switch: replace(switch, program=program))
    if len(with_own) == len(lab.switches):
        return lab
    notes = (f"the program of {name} counts only if you give its folder" for name in with_own)
    lab = replace(lab, warnings=(*lab.warnings, *notes))
    return _each_switch(lab, lambda switch: replace(switch, program=None))


def _as_its_rule_file_says(switch: Switch, topology: Path) -> Switch:
    """The tutorials push the program that it names, whatever the switch has started with."""
    found = switch.rule_file and re.search(
        r'"bmv2_json"\s*:\s*"([^"]+)"', read_text(switch.rule_file)
    )
    program = find_named(found[1], topology, is_program=True) if found else None
    return replace(switch, program=program) if program else switch


def _with_program(
    lab: Topology, given: Path | None, default: Callable[[], Path | None]
) -> Topology:
    """The one given replaces a switch's own of the same name; if there is none, all."""
    own = {switch.program.stem for switch in lab.switches.values() if switch.program}
    if given and given.stem not in own:
        return _each_switch(lab, lambda switch: replace(switch, program=given))
    rest = None if all(switch.program for switch in lab.switches.values()) else default()

    def chosen(switch: Switch) -> Switch:
        program = switch.program or rest
        is_replaced = given and program and program.stem == given.stem
        return replace(switch, program=given if is_replaced else program)

    return _each_switch(lab, chosen)


def _with_solutions(lab: Topology, solutions: Path) -> Topology:
    def solved(path: Path | None) -> Path | None:
        return solutions / path.name if path and (solutions / path.name).is_file() else path

    return _each_switch(
        lab,
        lambda switch: replace(
            switch,
            program=solved(switch.program),
            rule_file=solved(switch.rule_file),
            command_file=solved(switch.command_file),
        ),
    )


def _topology_in(folder: Path) -> Path:
    if not (found := topologies_in(folder)):
        cause = "it has no topology.json, p4app.json or network.py for p4-utils"
        for script in sorted(folder.glob("*.py")):
            if _USES_MININET.search(read_bytes(script)):
                cause = f"{script.name} uses Mininet's own API, which is not read"
        if (folder / "lab.conf").is_file():
            cause = "it is a lab for Kathará, whose lab.conf is not read"
        raise InputError(f"{folder}: {cause}; write a topology, or name one with --topology")
    return _only_one(folder, found, "topologies", "--topology")


def _program_in(folder: Path, lab: Topology) -> Path | None:
    """For the switches that name none. None stands for the built-in one."""
    if (named := _make_variable(folder, "DEFAULT_PROG")) and (folder / named).is_file():
        return folder / named
    found = sources_in(folder) or compiled_programs_in(folder)
    own = {switch.program.stem for switch in lab.switches.values() if switch.program}
    found = [each for each in found if each.stem not in own] or found
    return _only_one(folder, found, "programs", "--program") if found else None


def _only_one(folder: Path, found: Sequence[Path], what: str, flag: str) -> Path:
    if len(found) > 1:
        listed = ", ".join(str(each.relative_to(folder)) for each in found)
        raise InputError(f"{folder}: it has several {what}: {listed}; choose one with {flag}")
    return found[0]


def _inside(folder: Path, path: Path) -> Path:
    """A flag's path may count from the lab's folder."""
    return folder / path if (folder / path).exists() and not path.exists() else path


def _make_variable(folder: Path, name: str) -> str | None:
    found = re.search(rf"^{name}[ \t]*[:?]?=[ \t]*(\S+)", _makefile(folder), re.MULTILINE)
    return found[1] if found else None


def _make_arguments(folder: Path) -> list[str]:
    """For p4c. What make would have to work out, such as the name of the P4Info, is left out."""
    lines = re.findall(r"^P4C_ARGS[ \t]*[:?+]?=([^#\n]*)", _makefile(folder), re.MULTILINE)
    return " ".join(re.sub(r"--p4runtime-\w+[ =].*", "", line) for line in lines).split()


def _counted_from(folder: Path, arguments: Sequence[str]) -> tuple[str, ...]:
    """Makes the include folders among p4c's arguments absolute. A lab runs p4c in its folder."""
    includes, others = split_includes(arguments)
    return (*others, *(f"-I{folder.absolute() / each}" for each in includes))


def _makefile(folder: Path) -> str:
    path = folder / "Makefile"
    return re.sub(r"\\\r?\n", " ", read_text(path)) if path.is_file() else ""


def _each_switch(lab: Topology, change: Callable[[Switch], Switch]) -> Topology:
    return replace(lab, switches={name: change(each) for name, each in lab.switches.items()})
