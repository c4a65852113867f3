"""Reads ClassBench filter sets."""

import re
from collections.abc import Iterator
from itertools import product

from p4delegate.errors import InputError
from p4delegate.p4runtime.notation import Pattern, parse_pattern

_PORTS = 1 << 16
_FILTER = re.compile(
    r"@(\S+)\s+(\S+)\s+(\d+)\s*:\s*(\d+)\s+(\d+)\s*:\s*(\d+)\s+(0x\w+)/(0x\w+)(\s.*)?",
    re.IGNORECASE,
)


def read_classbench(text: str, source: object) -> Iterator[tuple[dict[str, Pattern], int]]:
    """Matches and priorities, highest first. A port range takes several matches."""
    lines = [
        (number, line.strip()) for number, line in enumerate(text.splitlines(), 1) if line.strip()
    ]
    for rank, (number, line) in enumerate(lines):
        try:
            for match in _matches(line):
                yield match, len(lines) - rank
        except ValueError as error:
            raise InputError(f"{source}: line {number}: {error}") from None


def _matches(line: str) -> Iterator[dict[str, Pattern]]:
    found = _FILTER.fullmatch(line)
    if not found:
        raise ValueError("expected @source destination low : high low : high protocol/mask")
    fixed: dict[str, Pattern] = {
        "ether_type": 0x0800,
        "ipv4_src": parse_pattern(found[1], 32),
        "ipv4_dst": parse_pattern(found[2], 32),
        "ip_proto": parse_pattern((found[7], found[8]), 8),
    }
    ranges = _prefixes(int(found[3]), int(found[4])), _prefixes(int(found[5]), int(found[6]))
    for source, destination in product(*ranges):
        yield fixed | {"l4_src": source, "l4_dst": destination}


def _prefixes(low: int, high: int) -> Iterator[tuple[int, int]]:
    if not low <= high < _PORTS:
        raise ValueError(f"{low} : {high} is not a range of ports")
    while low <= high:
        size = min(low & -low or _PORTS, 1 << (high - low + 1).bit_length() - 1)
        yield low, _PORTS - size
        low += size
