"""Headers, unions and stacks: where they lie in a packet's state, and what can be done to them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from p4delegate_testbed.switch.dataplane.state import ADJUSTED_LENGTH, Json, Slot, State
from p4delegate_testbed.switch.errors import AbortError, ParserError


class Header:
    """Its fields, then its validity, then the present width of its varbit field if it has one."""

    def __init__(self, start: int, header_type: Json, is_metadata: bool) -> None:
        specs = header_type["fields"]
        self.start = start
        self.is_metadata = is_metadata
        self.valid = start + len(specs)
        self.has_varbit = any(spec[1] == "*" for spec in specs)
        self.end = self.valid + 1 + self.has_varbit
        self.fixed_width: int = sum(int(spec[1]) for spec in specs if spec[1] != "*")
        self._most_bytes = header_type.get("max_length", 0)
        self.fields: list[Slot] = []
        for at, (_, width, *flags) in enumerate(specs, start):
            is_signed, is_saturating = map(bool, [*flags, False, False][:2])
            bits, to_length = (0, self.end - 1 - at) if width == "*" else (int(width), 0)
            self.fields.append(Slot(at, bits, is_signed, is_saturating, to_length))
        self.slots = [*self.fields, Slot(self.valid, 1)]
        self.offsets = {spec[0]: i for i, spec in enumerate([*specs, ["$valid$"]])}
        self.rivals: list[Header] = []
        """The other members of its union."""

    def width(self, f: State) -> int:
        varbit_width: int = f[self.end - 1] if self.has_varbit else 0
        return self.fixed_width + varbit_width

    def is_valid(self, f: State) -> bool:
        return bool(f[self.valid])

    def validate(self, f: State) -> None:
        f[self.valid] = 1
        for rival in self.rivals:
            f[rival.valid] = 0

    def invalidate(self, f: State) -> None:
        f[self.valid] = int(self.is_metadata)

    def add(self, f: State) -> None:
        if not f[self.valid]:
            f[self.start : self.valid] = [0] * len(self.fields)
            f[ADJUSTED_LENGTH] += self.width(f) // 8
            self.validate(f)

    def remove(self, f: State) -> None:
        if f[self.valid]:
            f[ADJUSTED_LENGTH] -= self.width(f) // 8
            self.invalidate(f)

    def assign(self, f: State, source: Header) -> None:
        if f[source.valid]:
            f[self.start : self.end] = f[source.start : source.start + self.end - self.start]
            self.validate(f)
        else:
            self.invalidate(f)

    def swap(self, f: State, other: Header) -> None:
        ours, theirs = slice(self.start, self.end), slice(other.start, other.end)
        f[ours], f[theirs] = f[theirs], f[ours]

    def equals(self, f: State, other: Header) -> bool:
        """On BMv2, an invalid header equals no other."""
        ours, theirs = f[self.start : self.valid + 1], f[other.start : other.valid + 1]
        return self.is_valid(f) and ours == theirs

    def extract(self, f: State, data: bytes, at: int, varbit_width: int) -> int:
        """Returns how far the parser has got."""
        if varbit_width % 8:
            raise ParserError("ParserInvalidArgument", at)
        left = self.fixed_width + varbit_width
        end = at + left // 8
        if end > len(data) or varbit_width < 0:
            raise ParserError("PacketTooShort", at)
        if self.has_varbit and 0 < self._most_bytes < end - at:
            raise ParserError("HeaderTooShort", at)
        bits = int.from_bytes(data[at:end], "big")
        for slot in self.fields:
            width = varbit_width if slot.to_length else slot.width
            left -= width
            value = bits >> left & (1 << width) - 1
            f[slot.at] = value - (value >> width - 1 << width) if slot.is_signed else value
        if self.has_varbit:
            f[self.end - 1] = varbit_width
        self.validate(f)
        return end

    def bits(self, f: State) -> int:
        bits = 0
        for slot in self.fields:
            width = f[self.end - 1] if slot.to_length else slot.width
            bits = bits << width | f[slot.at] & (1 << width) - 1
        return bits


class Union:
    def __init__(self, members: dict[str, Header]) -> None:
        self.members = list(members.values())
        self.offsets = {name: i for i, name in enumerate(members)}
        for member in self.members:
            member.rivals = [other for other in self.members if other is not member]

    def is_valid(self, f: State) -> bool:
        return any(member.is_valid(f) for member in self.members)

    def invalidate(self, f: State) -> None:
        """BMv2 leaves a union as it is when its stack shifts."""

    def assign(self, f: State, source: Union) -> None:
        for ours, theirs in zip(self.members, source.members, strict=True):
            ours.assign(f, theirs)

    def swap(self, f: State, other: Union) -> None:
        for ours, theirs in zip(self.members, other.members, strict=True):
            ours.swap(f, theirs)

    def equals(self, f: State, other: Union) -> bool:
        pairs = zip(self.members, other.members, strict=True)
        return any(ours.equals(f, theirs) for ours, theirs in pairs)


class Stack:
    """Of headers, or of unions."""

    def __init__(self, elements: Sequence[Any], count: int) -> None:
        self.elements = elements
        self.count = count
        """The place of its next index."""

    def at(self, index: int) -> Any:
        if not 0 <= index < len(self.elements):
            raise AbortError(f"index {index} is outside a stack")
        return self.elements[index]

    def last(self, f: State) -> Any:
        return self.at(f[self.count] - 1)

    def extract(self, f: State, data: bytes, at: int, varbit_width: int, member: int = -1) -> int:
        if f[self.count] == len(self.elements):
            raise ParserError("StackOutOfBounds", at)
        element = self.elements[f[self.count]]
        header: Header = element if member < 0 else element.members[member]
        end = header.extract(f, data, at, varbit_width)
        f[self.count] += 1
        return end

    def assign(self, f: State, source: Stack) -> None:
        f[self.count] = f[source.count]
        for ours, theirs in zip(self.elements, source.elements, strict=True):
            ours.assign(f, theirs)

    def push(self, f: State, places: int) -> None:
        f[self.count] = min(f[self.count] + places, len(self.elements))
        _shift(f, self.elements[::-1], places)

    def pop(self, f: State, places: int) -> None:
        f[self.count] = max(f[self.count] - places, 0)
        _shift(f, self.elements, places)


def _shift(f: State, elements: Sequence[Any], places: int) -> None:
    """Towards the first of `elements`."""
    for i, element in enumerate(elements):
        if i + places < len(elements):
            element.swap(f, elements[i + places])
        else:
            element.invalidate(f)
