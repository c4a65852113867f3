"""What a switch does with a packet, step by step, in the names of the program's source."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from p4delegate.p4runtime.notation import format_value
from p4delegate_testbed.switch.dataplane.layout import Layout
from p4delegate_testbed.switch.dataplane.state import Json, Slot, State

_ADDRESS = re.compile(
    r"addr|src|dst|source|dest|mac|(^|[._])(ip|ipv[46]|gw)($|_)|hop", re.IGNORECASE
)
_HEXADECIMAL = re.compile(r"type|sum", re.IGNORECASE)


@dataclass(slots=True)
class Step:
    kind: str
    """`parse`, `if`, `table`, `statement`, `deparse`, `copy`, `leave` or `drop`."""
    text: str
    source: str | None = None
    """Such as `basic.p4:71`, if p4c has left that in the JSON."""
    sets: dict[str, str] = field(default_factory=dict)
    """The fields that it has changed."""
    facts: Json = field(default_factory=dict)

    def __str__(self) -> str:
        changes = ", ".join(f"{name} = {value}" for name, value in self.sets.items())
        line = "; ".join(filter(None, [self.text, changes]))
        return f"{line}  [{self.source}]" if self.source else line


class Fields:
    """Those that the user has written: p4c's temporaries are left out."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._slots: dict[str, Slot] = {}
        for name, header in layout.headers.items():
            for member, offset in header.offsets.items():
                if member != "$valid$" and (shown := self.name_of([name, member])):
                    self._slots[shown] = header.slots[offset]

    @staticmethod
    def name_of(reference: list[str]) -> str | None:
        header, member = reference
        if header == "scalars":  # where p4c keeps the user's metadata, as TYPE.FIELD
            return f"meta.{member.partition('.')[2]}" if "." in member else None
        return None if member.startswith("_padding") else f"{header}.{member}"

    def changes(self, before: State, after: State) -> dict[str, str]:
        changes = {
            f"{name}.isValid()": str(bool(after[header.valid])).lower()
            for name, header in self._layout.headers.items()
            if before[header.valid] != after[header.valid]
        }
        changed = ((n, s) for n, s in self._slots.items() if before[s.at] != after[s.at])
        return changes | {name: shown(name, after[slot.at], slot.width) for name, slot in changed}

    def values(self, node: object, f: State) -> dict[str, str]:
        """Of the fields that an expression reads."""
        values = {}
        for reference in references(node):
            slot, name = self._layout.slot(reference), self.name_of(reference)
            if reference[1] == "$valid$":
                values[f"{reference[0]}.isValid()"] = str(bool(f[slot.at])).lower()
            elif name:
                values[name] = shown(name, f[slot.at], slot.width)
        return values

    def valid_headers(self, f: State) -> list[str]:
        return [
            n
            for n, header in self._layout.headers.items()
            if f[header.valid] and not header.is_metadata
        ]


def shown(name: str, value: int, width: int) -> str:
    if _ADDRESS.search(name) and value >= 0:
        return str(format_value(value, width))
    return f"{value:#06x}" if width == 16 and _HEXADECIMAL.search(name) else str(value)


def listed(values: Mapping[str, str]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())


def source_of(spec: Json) -> str | None:
    info = spec.get("source_info") or {}
    return f"{info['filename'].rpartition('/')[2]}:{info['line']}" if "filename" in info else None


def fragment_of(spec: Json) -> str | None:
    text = (spec.get("source_info") or {}).get("source_fragment")
    return " ".join(text.split()) if text else None


def references(node: object) -> Iterator[list[str]]:
    if isinstance(node, dict) and node.get("type") == "field":
        yield node["value"]
    elif isinstance(node, dict | list):
        for part in node.values() if isinstance(node, dict) else node:
            yield from references(part)
