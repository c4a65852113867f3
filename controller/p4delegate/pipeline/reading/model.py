"""A program as the analysis sees it. Nothing here tells which compiler or switch it is for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

FieldName = tuple[str, str]
"""A header and one of its fields."""
Fields = frozenset[FieldName]
Source = FieldName | int
"""A field, or a constant."""

VALID = "$valid$"
"""Each header has this field."""
STANDARD = "standard_metadata"


@dataclass(frozen=True, slots=True)
class Headers:
    """A program's headers, metadata included."""

    widths: Mapping[FieldName, int | None]
    """None for a field of variable length."""
    signed: Fields
    metadata: frozenset[str]
    layouts: Mapping[str, tuple[FieldName, ...]]
    """Each header's fields, its validity bit first."""
    members: Mapping[str, tuple[str, ...]]
    """The headers of each stack and union."""
    unions: Mapping[str, tuple[str, ...]]
    """By header: those of its union."""

    def fields(self, name: str) -> list[FieldName]:
        """Those of a header, a stack or a union."""
        return [each for header in self.members.get(name, [name]) for each in self.layouts[header]]

    def rivals(self, header: str) -> tuple[str, ...]:
        """Those that become invalid when it becomes valid, and itself."""
        return self.unions.get(header, ())

    def size(self, header: str) -> int:
        """In bytes, without a field of variable length."""
        return sum(self.widths[each] or 0 for each in self.layouts[header][1:]) // 8


class Statement(NamedTuple):
    """One call of a v1model primitive."""

    op: str
    reads: Fields
    writes: Fields
    """The fields that may change."""
    overwrites: Fields
    """Those that surely get a new value, if it runs."""
    copies: Mapping[FieldName, Source]
    """Those that get nothing but another field's value, or a constant."""
    is_conditional: bool = False
    """Whether its action may skip it."""
    register: str | None = None
    """The name of the register array that it reads or writes."""


class Outcome(NamedTuple):
    """One way through a node."""

    statements: tuple[Statement, ...]
    then: str | None
    """The next node; None is the end of the control."""
    valid: frozenset[str] = frozenset()
    """The headers that the node has found to be valid."""


class Key(NamedTuple):
    """One field of a table's key."""

    field: FieldName
    mask: int | None = None
    """If the program matches only some of its bits."""


@dataclass(frozen=True, slots=True)
class Node:
    """A step of a control: a table, a condition, or the call of an action."""

    reads: Fields
    """To choose an outcome."""
    outcomes: tuple[Outcome, ...]
    key: tuple[Key, ...] = ()
    has_entries: bool = False
    """Whether the program itself gives the table some."""


@dataclass(frozen=True, slots=True)
class Control:
    """Ingress or egress."""

    first: str | None
    nodes: Mapping[str, Node]
    """Each comes before all that may follow it."""


@dataclass(frozen=True, slots=True)
class ParserState:
    extracts: frozenset[str]
    statements: tuple[Statement, ...]
    reads: Fields
    """To choose the next state, or how much to extract."""
    successors: frozenset[str | None]
    """None is acceptance."""


@dataclass(frozen=True, slots=True)
class ProgramModel:
    headers: Headers
    start: str
    parser: Mapping[str, ParserState]
    ingress: Control
    egress: Control
    read_by_the_switch: Fields
    """Outside the controls: for clones, digests, further passes, checksums and the deparser."""
    preserved: Fields
    """Through the program's own resubmits and recirculations."""
    cloned: Fields
    """What its ingress clones may be given."""
