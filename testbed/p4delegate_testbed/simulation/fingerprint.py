"""Digests of all that a simulation's result depends on, beyond the options that name the run.

A digest may change when the result would not, which costs only a run. No planner is executed here.
"""

import ast
import functools
import hashlib
import importlib.util
import json
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import p4delegate
import p4delegate_testbed
from p4delegate.errors import InputError
from p4delegate.files import read_bytes

RANDOM_PREFIX = "random:"
_DIGITS = 12  # a change goes unnoticed once in 2^48 times
_OWN_PACKAGES = p4delegate, p4delegate_testbed
_SCENARIO_FILES = "topology.json", "flows.csv.gz", "flows.csv"
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def scenario_digest(scenario: str) -> str:
    """Covers a scenario's files. A random one has none. Raises `InputError` if they are gone."""
    if scenario.startswith(RANDOM_PREFIX):
        return _digest([])
    location = Path(scenario)
    if not location.exists():
        raise InputError(f"{location}: no such scenario; name a folder, or {RANDOM_PREFIX}SEED")
    folder = location.parent if location.is_file() else location
    candidates = [location, *(folder / name for name in _SCENARIO_FILES)]
    return _digest(path for path in candidates if path.is_file())


def planner_digest(planner: str, settings: str) -> str:
    """Covers p4delegate's source, a user's planner, and the files that its settings name.

    `settings` is JSON, or empty. Raises `InputError` if the planner is gone.
    """
    files = list(_users_files(planner.rpartition(":")[0])) if ":" in planner else []
    named = map(Path, _strings_in(json.loads(settings or "{}")))
    return _digest([*files, *filter(os.path.isfile, named)], _own_digest())


@functools.cache
def _own_digest() -> str:
    folders = (Path(package.__path__[0]) for package in _OWN_PACKAGES)
    return _digest(path for folder in folders for path in sorted(folder.rglob("*.py")))


def _digest(files: Iterable[Path], start: str = "") -> str:
    whole = hashlib.sha256(start.encode())
    for path in files:
        whole.update(hashlib.sha256(read_bytes(path)).digest())
    return whole.hexdigest()[:_DIGITS]


def _users_files(source: str) -> Iterator[Path]:
    """Yields a planner's source, the user's modules that it imports, and the files that they name.

    `source` is a file or a module. Installed libraries are left out, unless the planner is one.
    """
    if source.endswith(".py"):
        modules = [Path(source)] if Path(source).is_file() else []
    else:
        modules = _installed(source.partition(".")[0])
    if not modules:
        raise InputError(f"planner: cannot load {source}: there is no such file or module")
    for module in modules:  # the list grows as imports are found
        yield module
        for node in _syntax_of(module):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield from filter(os.path.isfile, [module.parent / node.value])
            for name in _packages_imported_by(node):
                modules += [path for path in _users_own(name, module.parent) if path not in modules]


def _syntax_of(module: Path) -> Iterable[ast.AST]:
    try:
        return ast.walk(ast.parse(read_bytes(module)))
    except (SyntaxError, ValueError):
        return ()  # loading the planner reports it


def _packages_imported_by(node: ast.AST) -> list[str]:
    """Returns top-level names. A relative import stays within a package, which counts whole."""
    if isinstance(node, ast.Import):
        return [each.name.partition(".")[0] for each in node.names]
    if isinstance(node, ast.ImportFrom) and node.module and not node.level:
        return [node.module.partition(".")[0]]
    return []


def _users_own(name: str, folder: Path) -> list[Path]:
    """Returns the source files of an import that is neither Python's, ours nor a library's."""
    if name in sys.stdlib_module_names or name in (each.__name__ for each in _OWN_PACKAGES):
        return []
    beside = [*folder.glob(f"{name}.py"), *sorted(folder.glob(f"{name}/**/*.py"))]
    return beside + [path for path in _installed(name) if _LIBRARY_FOLDERS.isdisjoint(path.parts)]


def _installed(name: str) -> list[Path]:
    """Returns the source files of a top-level module or package on Python's path."""
    spec = importlib.util.find_spec(name) if name.isidentifier() and name != "__main__" else None
    if spec is None:
        return []
    if spec.submodule_search_locations:
        folders = map(Path, spec.submodule_search_locations)
        return [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    return [Path(spec.origin)] if spec.has_location and spec.origin else []


def _strings_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _strings_in(each)
