"""Reads SNDlib's networks, in its native form and as XML. Capacities count as Mbit/s."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree

from p4delegate.errors import InputError
from p4delegate_testbed.topology.graphs import from_attributes
from p4delegate_testbed.topology.model import Topology

_SECTION = re.compile(r"([A-Z_]+)\s*\(")
_LINK = re.compile(r"\S+\s*\(\s*(\S+)\s+([^\s)]+)\s*\)\s*(\S+).*")
_Link = tuple[str, str, str | None]
"""Its ends, and the capacity that is installed."""


def from_sndlib(text: str, source: object) -> Topology:
    nodes, links = _from_xml(text, source) if text.lstrip()[:1] == "<" else _native(text, source)
    for a, b, _ in links:
        for name in {a, b} - set(nodes):
            raise InputError(f"{source}: the link from {a} to {b}: {name!r} is not among the nodes")
    edges = [(a, b, {"bw": rate} if (rate or "").strip("0. ") else {}) for a, b, rate in links]
    return from_attributes([(name, {"type": "switch"}) for name in nodes], edges, source)


def _native(text: str, source: object) -> tuple[list[str], list[_Link]]:
    nodes, links = [], list[_Link]()
    for section, number, line in _lines(text):
        if section == "NODES":
            nodes.append(re.split(r"[\s(]", line)[0])
        elif section == "LINKS":
            if not (found := _LINK.fullmatch(line)):
                raise InputError(f"{source}: line {number}: expected NAME ( FROM TO ) CAPACITY ...")
            links.append((found[1], found[2], found[3]))
    return nodes, links


def _lines(text: str) -> Iterator[tuple[str, int, str]]:
    section = ""
    for number, written in enumerate(text.splitlines(), 1):
        line = written.partition("#")[0].strip()
        if not section and (start := _SECTION.fullmatch(line)):
            section = start[1]
        elif line == ")":
            section = ""
        elif line:
            yield section, number, line


def _from_xml(text: str, source: object) -> tuple[list[str], list[_Link]]:
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"{source}: not valid SNDlib XML: {error}") from None
    nodes = [each.get("id", "") for each in root.iterfind(".//{*}nodes/{*}node")]
    links = [
        (
            each.findtext("{*}source", "").strip(),
            each.findtext("{*}target", "").strip(),
            each.findtext("{*}preInstalledModule/{*}capacity"),
        )
        for each in root.iterfind(".//{*}links/{*}link")
    ]
    return nodes, links
