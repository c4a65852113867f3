"""Runs the proof against a live network, and turns a difference into a packet to try."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

from finsy.proto import p4r

from p4delegate.config import ControllerConfig
from p4delegate.model.match import KeyLayout, Match
from p4delegate.p4runtime.blocking import wait_for
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline import built_in_frames as frames
from p4delegate.pipeline.program import Program
from p4delegate.verify.proof import Difference, Keys, differences
from p4delegate.verify.reading import read_switches
from p4delegate.verify.tables import Network, Table, acknowledged_table, choices_in, real_table

_DIFFERENCES_TO_CONSIDER = 20
_PAYLOAD = b"p4delegate verify: a packet that shows it"


@dataclass(frozen=True, slots=True)
class Finding:
    switch: str
    key: Mapping[str, int]
    expected: str
    actual: str
    frame: bytes | None = None
    """None if no frame has this key, or the program is not the built-in one."""
    host: str | None = None
    """The one on the key's ingress port."""
    table: str = "flows"

    def to_json(self) -> dict[str, object]:
        facts: dict[str, object] = {
            "switch": self.switch,
            "table": self.table,
            "key": self.key,
            "host": self.host,
        }
        frame = self.frame and self.frame.hex()
        return facts | {"expected": self.expected, "actual": self.actual, "frame": frame}

    def __str__(self) -> str:
        fields = (f"{n}={v if v < 1 << 16 else hex(v)}" for n, v in self.key.items())
        lines = [
            f"{self.switch}: the rules of {self.table} say {self.expected},"
            f" and the real tables {self.actual}, for",
            f"  {' '.join(fields)}",
        ]
        if self.frame:
            lines.append(f"  frame{f' from {self.host}' if self.host else ''}: {self.frame.hex()}")
        return "\n".join(lines)


class Verdict(NamedTuple):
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
) -> Verdict:
    """`hold` stops the controller, and gives its rules."""
    with hold as held:
        config = ControllerConfig.model_validate(held["config"])
        sources = (
            p4r.ForwardingPipelineConfig.FromString(bytes.fromhex(p)) for p in held["programs"]
        )
        distinct = [Program(source, config.delegate) for source in sources]
        programs = {
            name: distinct[each["program"]] for name, each in sorted(held["switches"].items())
        }
        down = {name for name, each in held["switches"].items() if each.get("is_down")}
        readings = wait_for(read_switches(config, programs, down))

    peers = {tuple(a): tuple(b) for link in held["links"] for a, b in (link, link[::-1])}
    trusted = frozenset(
        (name, port) for name, each in readings.items() for port in each.trusted_ports
    )
    permits = {name: each.permits for name, each in readings.items()}
    closed = {name for name, each in readings.items() if not each.is_open}
    findings, real_tables = [], dict[object, dict[str, Table]]()
    for name in readings:
        parts = map(bytes.fromhex, held["switches"][name]["entries"])
        entries = [
            e.table_entry for part in parts for e in p4r.ReadResponse.FromString(part).entities
        ]
        for key, table in programs[name].by_key.items():
            choices = choices_in(table, readings[name].entries[key])
            if (shared := (key, name if choices else None)) not in real_tables:
                real_tables[shared] = {
                    other: real_table(programs[other].by_key[key], reading.entries[key], choices)
                    for other, reading in readings.items()
                    if key in reading.entries
                }
            rules = acknowledged_table(
                table, [e for e in entries if e.table_id == table.visible.id]
            )
            network = Network(real_tables[shared], peers, trusted, permits, table.number, closed)
            faults = differences(rules, network, name, table.visible.layout.width, table.lookup)
            if found := list(islice(faults, _DIFFERENCES_TO_CONSIDER)):
                findings.append(_best_example(name, table.visible, found, hosts_on(name)))
    left_out = [name for name in config.switches if name not in readings]
    unproved = [name for name in left_out if name in held["with_rules"]]
    return Verdict(findings, left_out, unproved, held["failed_checks"])


def _best_example(
    switch: str, table: TableSchema, found: list[Difference], hosts: Mapping[str, int]
) -> Finding:
    """One that a host can send, if there is such a one."""
    layout = table.layout
    for wish, can_be_sent in _wishes(layout, hosts.values()):
        for difference in found:
            keys, _ = difference.keys.split(wish.inside)
            example = keys and Keys(keys.inside, keys.outside + wish.outside).example(layout.width)
            if example is not None:
                key = {field.name: field.of(Match(example)).value for field in layout}
                frame = frames.frame_for(key, _PAYLOAD) if can_be_sent else None
                host = next((h for h, port in hosts.items() if port == key.get("in_port")), None)
                expected, actual = str(difference.expected), str(difference.actual)
                return Finding(switch, key, expected, actual, frame, host, table.name)
    raise AssertionError("a difference has keys, and the last wish allows any")


def _wishes(layout: KeyLayout, ports: Iterable[int]) -> Iterator[tuple[Keys, bool]]:
    places = [*(layout.match(in_port=port) for port in ports if "in_port" in layout), Match()]
    if frames.is_built_in(layout):
        for place in places:
            for kind in frames.possible_keys(layout):
                yield Keys(Match(place.value | kind.value, place.mask | kind.mask)), True
    for place in places:
        yield Keys(place), False
