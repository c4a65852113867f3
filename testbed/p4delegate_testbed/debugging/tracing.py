"""Sends one real packet, and tells its way hop by hop.

The hops and markers are captured. The steps inside a switch are those of a replica, which gets the
captured frame; what leaves the replica is checked against what left the switch.
"""

import functools
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict

from p4delegate.errors import InputError
from p4delegate.p4runtime.status import P4Error
from p4delegate.pipeline import built_in_frames as frames
from p4delegate.pipeline.marker import looks_marked, table_numbers
from p4delegate.pipeline.sharing import stored_schema
from p4delegate_testbed.debugging import markers
from p4delegate_testbed.debugging.hosts import frame_between, objection
from p4delegate_testbed.debugging.replica import Registers, Replica
from p4delegate_testbed.network.keeper_client import Json
from p4delegate_testbed.packets.capture import TAG_BYTES, Hop
from p4delegate_testbed.switch.steps import Step
from p4delegate_testbed.testbed import Testbed
from p4delegate_testbed.topology.model import End

_MOST_VISITS = 2  # through one port; more are taken for a loop


def trace(
    testbed: Testbed,
    source: str,
    destination: str,
    fields: Mapping[str, str],
    frame: bytes | None = None,
    on_progress: Callable[[float], None] = lambda _: None,
) -> Json:
    """`frame` is sent in place of one that is made from the fields. It gets a tag at its end.

    `on_progress` is told the share of the hops that have been looked into.
    """
    sender, receiver, tag = testbed.host(source), testbed.host(destination), os.urandom(TAG_BYTES)
    sent = frame + tag if frame else frame_between(sender, receiver, fields, b"p4delegate" + tag)
    inspector = _Inspector(testbed)
    journey = testbed.send(sent, source)
    hops = []
    home = ""
    visits = Counter[End]()
    notes = []
    for number, hop in enumerate(journey.hops):
        on_progress(number / len(journey.hops))
        facts: Json = {"from": str(hop.source), "to": str(hop.destination), "bytes": len(hop.frame)}
        if looks_marked(hop.frame) and hop.source.port is not None:
            facts["marker"] = markers.facts_of(hop.frame, functools.partial(inspector.table, home))
        elif hop.destination.port is not None:
            home, visits[hop.destination] = hop.destination.node, visits[hop.destination] + 1
            if visits[hop.destination] > _MOST_VISITS:
                notes.append(
                    f"It goes round in a loop: it reaches {hop.destination} again and again."
                )
                break
            facts |= inspector.arrival(hop, journey.hops)
        hops.append(facts)
    markers.note_outcomes(hops, inspector.degraded)
    for host, arrived in dict.fromkeys(journey.arrivals):
        if cause := objection(testbed.host(host), arrived, sent):
            notes.append(f"But {host} will discard it: {cause}.")
    return {
        "hops": hops,
        "delivered_to": [*dict.fromkeys(h for h, _ in journey.arrivals)],
        "notes": notes,
    }


class _Inspector:
    def __init__(self, testbed: Testbed) -> None:
        self._testbed = testbed
        self._status = testbed.status()["switches"]
        self.degraded = {name for name, each in self._status.items() if each["degraded"]}
        running = [name for name, each in self._status.items() if each["state"] != "down"]
        self._registers = Registers(testbed, running)
        self._linked = {end for link in testbed.topology.links for end in (link.a, link.b)}
        self._replica = functools.cache(self._make_replica)
        self.tables = functools.cache(lambda s: testbed.tables(s) if s in running else [])
        self.table = functools.cache(self._home_table)

    def arrival(self, hop: Hop, hops: Sequence[Hop]) -> Json:
        switch, port = hop.destination.node, hop.destination.port or 0
        if switch not in self._registers.values:
            return {"notes": [f"{switch} is down."]}
        try:
            steps, departures = self._replica(switch).process(port, hop.frame)
        except (P4Error, InputError) as error:
            return {"notes": [f"The steps inside {switch} cannot be shown: {error}."]}
        facts: Json = {
            "steps": [asdict(step) | {"line": str(step)} for step in steps],
            "lookups": [],
        }
        for step, described in zip(steps, facts["steps"], strict=True):
            if lookup := self._lookup(switch, step):
                described["facts"]["place"] = lookup["switch"] or lookup["state"]
                described["rule"] = lookup["rule"]
                facts["lookups"].append(lookup)
        if any(frames.is_built_in(table.layout) for table in self.tables(switch)):
            key = frames.key_of(hop.frame) | {"in_port": port}
            facts["lookup"] = self._testbed.explain(switch, key, is_packet=True)
        notes = [self._registers.problems.get(switch), self._difference(switch, departures, hops)]
        return facts | {"notes": list(filter(None, notes))}

    def _home_table(self, switch: str, number: int) -> markers.HomeTable | None:
        """Returns the delegated table that has this number in a switch's markers."""
        tables = self.tables(switch)
        numbers = table_numbers(each.id for each in tables)
        table = next((each for each in tables if numbers[each.id] == number), None)
        if table is None or table.name not in self._status[switch]["tables"]:
            return None
        classes = self._testbed.classes(switch, table.name)
        if classes is None:
            return markers.HomeTable(table, table, {})
        return markers.HomeTable(table, stored_schema(self._testbed.p4info(switch), table), classes)

    def _make_replica(self, switch: str) -> Replica:
        sizes = {name: use["rules"] for name, use in self._status[switch]["tables"].items()}
        return Replica(self._testbed, switch, self._registers.values[switch], sizes)

    def _lookup(self, switch: str, step: Step) -> Json | None:
        """The rule that was hit and its place, if its table is delegated."""
        if step.facts.get("hit") and step.facts["table"] in self._status[switch]["tables"]:
            key, table = step.facts["key_values"], step.facts["table"]
            return self._testbed.explain(switch, key, is_packet=True, table=table)
        return None

    def _difference(
        self, switch: str, departures: list[tuple[int, bytes]], hops: Sequence[Hop]
    ) -> str | None:
        left = {
            (h.source.port, h.frame)
            for h in hops
            if h.source.node == switch and not looks_marked(h.frame)
        }
        expected = {each for each in departures if End(switch, each[0]) in self._linked}
        arrivals = {hop.destination for hop in hops if hop.destination.node == switch}
        # What has left may belong to another of the packet's visits.
        if expected <= left and (expected or not left or len(arrivals) > 1):
            return None
        ports = ", ".join(map(str, sorted({port or 0 for port, _ in left})))
        did = f"sent other bytes, or by other ports ({ports})" if left else "sent nothing"
        return (
            f"These steps are from a replica, and {switch} itself {did}. It may go by time, chance,"
            " queues, meters or other packets; or a link is cut. `up --log` has its own account."
        )


def in_words(traced: Json) -> Iterator[str]:
    for hop in traced["hops"]:
        line = f"{hop['from']} → {hop['to']}, {hop['bytes']} bytes"
        if marker := hop.get("marker"):
            line += f", marked: {markers.in_words(marker)}"
        yield line
        for step in hop.get("steps", ()):
            yield f"    {step['line']}"
            if step.get("rule"):
                table, place = step["facts"]["table"], step["facts"]["place"]
                yield f"      rule of {table} on {place}: {step['rule']}"
        yield from (f"    {note}" for note in hop.get("notes", ()))
    hosts = ", ".join(traced["delivered_to"])
    yield f"Delivered to {hosts}." if hosts else "It reached no host."
    yield from traced["notes"]
