"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from p4delegate.errors import InputError

DEFAULT_DIRECTORY = Path(".p4delegate")

Directory = Annotated[
    Path, typer.Option("--dir", envvar="P4DELEGATE_DIR", help="The testbed's folder.")
]
Config = Annotated[
    Path | None, typer.Option(help="A controller's config, for switches outside a testbed.")
]
Delegate = Annotated[
    list[str] | None,
    typer.Option(metavar="TABLE", help="Enlarge only these tables; repeatable, or with commas."),
]
Share = Annotated[
    list[str] | None,
    typer.Option(
        metavar="TABLE", help="Store this table's rules once for all switches; repeatable."
    ),
]
Overwrite = Annotated[
    bool,
    typer.Option(
        "--overwrite-switches", help="Go on even if switches may lose entries or registers."
    ),
]
Action = Annotated[
    str | None,
    typer.Option(help="For rules that bring none that the program has: 'forward 2', say. [drop]"),
]
NextHops = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A CSV with the action for each next hop of the routes."),
]
PrefixField = Annotated[
    str | None,
    typer.Option(
        metavar="NAME[,OTHER=VALUE...]",
        help="The field that prefixes go into, if not the destination, and values of exact fields.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]
Fields = Annotated[list[str] | None, typer.Argument(metavar="[FIELD=VALUE...]")]


def fields_by_name(fields: list[str] | None) -> dict[str, str]:
    pairs = [field.partition("=") for field in fields or ()]
    for name, equals, _ in pairs:
        if not equals:
            raise InputError(f"{name}: write a field as NAME=VALUE, such as l4_dst=80")
    return {name: value for name, _, value in pairs}


def parse_capacity(text: str) -> tuple[str, int]:
    """Returns what `--capacity [NAME=]N` names, which may be nothing, and its number."""
    from p4delegate.files import whole_number

    name, _, number = text.rpartition("=")
    if (size := whole_number(number) or 0) < 2:
        raise InputError(f"--capacity {text}: it must be a whole number, and 2 at least")
    return name.strip(), size


def table_names(given: list[str] | None) -> tuple[str, ...] | None:
    names = (name.strip() for each in given or () for name in each.split(","))
    return tuple(filter(None, names)) if given else None
