"""Collects generated source, and the objects that it refers to."""

from collections.abc import Iterable
from typing import Any

from p4delegate_testbed.switch.errors import ParserError


class Source:
    def __init__(self) -> None:
        self._parts: list[str] = []
        # Outside an action there are no arguments.
        self._globals: dict[str, Any] = {"ParserError": ParserError, "p": ()}

    def bind(self, thing: object) -> str:
        """A name under which the source can use `thing`."""
        name = f"object{id(thing)}"
        self._globals[name] = thing
        return name

    def add(self, line: str) -> None:
        self._parts.append(line)

    def define(self, name: str, parameters: str, body: Iterable[str]) -> str:
        self.add("\n".join([f"def {name}({parameters}):", *indented(body)]))
        return name

    def function(self, parameters: str, body: list[str]) -> str:
        """Defines a function, and returns the name that it was given."""
        return self.define(f"function{len(self._parts)}", parameters, body)

    def run(self) -> dict[str, Any]:
        exec(compile("\n".join(self._parts), "<P4 program>", "exec"), self._globals)
        return self._globals


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines] or ["    pass"]


def concatenation(parts: list[tuple[str, int]]) -> str:
    """Source for values laid end to end, from their sources and widths."""
    terms, shift = [], 0
    for source, width in reversed(parts):
        terms.append(f"{source} << {shift}" if shift else source)
        shift += width
    return f"({' | '.join(terms) or 0})"
