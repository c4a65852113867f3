"""Says which switches the rule files on a command line are for."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

from p4delegate.files import as_path
from p4delegate.pipeline.program import Program
from p4delegate.rules.model import Filling, RuleFile
from p4delegate.rules.reading import read_rules
from p4delegate.rules.transfer import switch_for

_EVERY_SWITCH = "all"


def split_argument(argument: str) -> tuple[list[str], Path]:
    """Returns the names and the file in `SWITCH,SWITCH=FILE`. A plain file has no names."""
    names, _, file = argument.partition("=")
    if not (names and file) or "/" in names or as_path(argument).exists():
        return [], as_path(argument)
    return [name.strip() for name in names.split(",")], as_path(file)


def switches_named(names: list[str], switches: Collection[str], argument: str) -> list[str]:
    """Returns the switches that some names stand for. Raises `InputError` for an unknown one."""
    if names == [_EVERY_SWITCH] and _EVERY_SWITCH not in switches:
        return list(switches)
    return [switch_for(switches, name, argument) for name in names]


def read_for_switches(
    path: Path, program: Program, filling: Filling, switches: list[str]
) -> Iterator[tuple[list[str], RuleFile]]:
    """Reads a file once for all its switches, or for each if their next hops may differ."""
    for group in [[name] for name in switches] if filling.next_hops else [switches]:
        yield group, read_rules(path, program.source, filling._replace(switch=group[0]))


def switch_in_name(path: Path, switches: Collection[str]) -> str | None:
    """Returns the switch that a file is named after, as in `s1.csv` or `s1-routes.txt`."""
    fitting = (s for s in switches if re.match(rf"{re.escape(s)}([-_.]|$)", path.name, re.I))
    return max(fitting, key=len, default=None)


def names_for_files(paths: list[Path]) -> list[str]:
    """Returns a switch's name for each file, where no network says which switches there are.

    It is the first word of the file's name, unless two files have the same.
    """
    words = [re.split(r"[-_.]", path.name)[0] for path in paths]
    return words if len(set(words)) == len(words) else [str(path) for path in paths]
