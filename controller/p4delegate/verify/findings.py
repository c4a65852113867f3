"""Runs the proof against a live network, and turns a fault into a packet to try."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass
from itertools import islice
from typing import Any, NamedTuple

from finsy.proto import p4r

from p4delegate.config import ControllerConfig
from p4delegate.model.match import KeyLayout, Match
from p4delegate.p4runtime.blocking import wait_for
from p4delegate.p4runtime.notation import format_match
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline import built_in_frames as frames
from p4delegate.pipeline.program import Program
from p4delegate.verify.containment import Fault, faults_in
from p4delegate.verify.examples import Search
from p4delegate.verify.held import unpacked
from p4delegate.verify.parsing import Network
from p4delegate.verify.reading import read_switches
from p4delegate.verify.tables import Lookup

_FAULTS_TO_CONSIDER = 20
_READ_SHARE = 0.3  # of a large proof's time is over when the switches have been read
_PARSED_SHARE = 0.8  # and this much when their entries have been parsed
_PAYLOAD = b"p4delegate verify: a packet that shows it"


@dataclass(frozen=True, slots=True)
class Finding:
    """A fault in one switch's table, with a key that shows it if one was found."""

    switch: str
    table: str
    cause: str
    key: Mapping[str, int] | None = None
    """None for a fault that higher rules hide, or that only counters and meters would show."""
    expected: str | None = None
    actual: str | None = None
    frame: bytes | None = None
    """None if no frame has this key, or the program is not the built-in one."""
    host: str | None = None
    """The one on the key's ingress port."""

    def to_json(self) -> dict[str, object]:
        """Returns what `verify --json` prints."""
        return asdict(self) | {"frame": self.frame and self.frame.hex()}

    def __str__(self) -> str:
        if self.key is None:
            return f"{self.switch}: in {self.table}, {self.cause}"
        fields = (f"{n}={v if v < 1 << 16 else hex(v)}" for n, v in self.key.items())
        lines = [
            f"{self.switch}: the rules of {self.table} say {self.expected},"
            f" and the real tables {self.actual}, for",
            f"  {' '.join(fields)}",
            f"  {self.cause}",
        ]
        if self.frame:
            lines.append(f"  frame{f' from {self.host}' if self.host else ''}: {self.frame.hex()}")
        return "\n".join(lines)


class Verdict(NamedTuple):
    """What `verify` has to say of a network."""

    findings: list[Finding]
    """At most one for each table."""
    left_out: list[str]
    """Switches that are down."""
    unproved: list[str]
    """Those of them that have rules."""
    failed_checks: list[str]
    """Of links and CPU ports, in words."""


def verify_network(
    hold: AbstractContextManager[Mapping[str, Any]],
    hosts_on: Callable[[str], Mapping[str, int]],
    on_progress: Callable[[float], None],
) -> Verdict:
    """`hold` stops the controller, and gives its rules. `on_progress` gets the share done."""
    with hold as held:
        config = ControllerConfig.model_validate(held["config"])
        sources = (
            p4r.ForwardingPipelineConfig.FromString(bytes.fromhex(p)) for p in held["programs"]
        )
        distinct = [Program(source, config.delegate, config.sharing) for source in sources]
        programs = {
            name: distinct[each["program"]] for name, each in sorted(held["switches"].items())
        }
        down = {name for name, each in held["switches"].items() if each.get("is_down")}
        readings = wait_for(read_switches(config, programs, down))

    peers = {tuple(a): tuple(b) for link in held["links"] for a, b in (link, link[::-1])}
    parsing = _PARSED_SHARE - _READ_SHARE
    network = Network(readings, peers, lambda done: on_progress(_READ_SHARE + parsing * done))
    findings = []
    for number, name in enumerate(readings):
        on_progress(_PARSED_SHARE + (1 - _PARSED_SHARE) * number / len(readings))
        for key, table in programs[name].by_key.items():
            wanted = held["switches"][name]["tables"].get(key, {"rules": [], "default": ""})
            default = p4r.TableEntry.FromString(bytes.fromhex(wanted["default"]))
            lookup = network.lookup(name, table, unpacked(wanted["rules"]), default)
            if faults := list(islice(faults_in(lookup), _FAULTS_TO_CONSIDER)):
                findings.append(_finding(name, table.visible, lookup, faults, hosts_on(name)))
    left_out = [name for name in config.switches if name not in readings]
    unproved = [name for name in left_out if name in held["with_rules"]]
    return Verdict(findings, left_out, unproved, held["failed_checks"])


def _finding(
    switch: str, table: TableSchema, lookup: Lookup, faults: list[Fault], hosts: Mapping[str, int]
) -> Finding:
    """Prefers a fault that a host's frame shows, and then one that any key shows."""
    search_for = functools.cache(functools.partial(Search, lookup))
    for wish, can_be_sent in _wishes(table.layout, hosts.values()):
        for fault in faults:
            if (example := search_for(fault).key_within(wish)) is None:
                continue
            key = {field.name: field.of(Match(example)).value for field in table.layout}
            return Finding(
                switch,
                table.name,
                _in_words(fault, table),
                key,
                lookup.expected(example),
                lookup.actual(example),
                frames.frame_for(key, _PAYLOAD) if can_be_sent else None,
                next((host for host, port in hosts.items() if port == key.get("in_port")), None),
            )
    return Finding(switch, table.name, _in_words(faults[0], table))


def _in_words(fault: Fault, table: TableSchema) -> str:
    if not fault.keys.mask:
        return fault.cause
    return f"{fault.cause}: {format_match(table.layout, fault.keys)}"


def _wishes(layout: KeyLayout, ports: Iterable[int]) -> Iterator[tuple[Match, bool]]:
    """Yields the kinds of key to look for, the best first, and whether a frame can be made."""
    places = [*(layout.match(in_port=port) for port in ports if "in_port" in layout), Match()]
    if frames.is_built_in(layout):
        for place in places:
            for kind in frames.possible_keys(layout):
                yield Match(place.value | kind.value, place.mask | kind.mask), True
    for place in places:
        yield place, False
