"""The v1model architecture, as BMv2's simple_switch has it, around a translated program."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from p4delegate_testbed.switch.dataplane import state
from p4delegate_testbed.switch.dataplane.layout import Layout
from p4delegate_testbed.switch.dataplane.resources import Resources
from p4delegate_testbed.switch.dataplane.standard_fields import StandardFields
from p4delegate_testbed.switch.dataplane.state import DROP_PORT, NO_REQUESTS, Json, State
from p4delegate_testbed.switch.errors import STEPS, AbortError, ParserError
from p4delegate_testbed.switch.translation.program import Node, translate

_log = logging.getLogger(__name__)

_NORMAL, _INGRESS_CLONE, _EGRESS_CLONE, _RECIRCULATED, _REPLICATED, _RESUBMITTED = 0, 1, 2, 4, 5, 6
_CORE_ERRORS = (
    *("NoError", "PacketTooShort", "NoMatch", "StackOutOfBounds"),
    *("HeaderTooShort", "ParserTimeout", "ParserInvalidArgument"),
)
# A program that goes round for ever must not hang the switch.
_MOST_PASSES = 10_000


class Replica(NamedTuple):
    port: int
    instance: int


class _Journey(NamedTuple):
    """What becomes of one frame."""

    ingress_port: int
    passes: list[tuple[bytes | int, State]]
    """For ingress, a frame; for egress, a port. It grows while it is worked through."""
    departures: list[tuple[int, bytes]]


class Pipeline:
    def __init__(self, program: Json, port_is_up: Callable[[int], bool]) -> None:
        layout = self._layout = Layout(program)
        self.priority_queues = 1
        self.resources = Resources(program, layout, port_is_up)
        self.registers = self.resources.registers
        self.digests: list[tuple[str, tuple[int, ...]]] = []
        """The name and the values of each that was generated, until someone takes them."""
        self.groups: dict[int, list[Replica]] = {}
        self.clone_sessions: dict[int, list[Replica]] = {}
        self._code = translate(program, layout, self.resources)
        self._start, self._blank = self._code.start, layout.blank
        self._standard = StandardFields(layout)
        self._metadata = [slice(h.start, h.valid) for h in layout.headers.values() if h.is_metadata]
        self._errors = dict(program.get("errors", ()))
        for name in _CORE_ERRORS:
            self._errors.setdefault(name, max(self._errors.values(), default=-1) + 1)
        self._field_lists = {
            each["id"]: [
                layout.slot(e["value"]).at for e in each["elements"] if e["type"] == "field"
            ]
            for each in program.get("field_lists", ())
        }
        self._learn_lists = {
            each["id"]: (each["name"], [layout.slot(e["value"]) for e in each["elements"]])
            for each in program.get("learn_lists", ())
        }
        self._started_ns = time.monotonic_ns()

    def process(self, port: int, frame: bytes) -> list[tuple[int, bytes]]:
        """The frames that leave, each with its port."""
        f = self._blank.copy()
        self._standard.arrive(f, port, self._microseconds())
        journey = _Journey(port, [(frame, f)], [])
        try:
            for subject, f in journey.passes:
                if len(journey.passes) > _MOST_PASSES:
                    raise AbortError(f"over {_MOST_PASSES} passes through ingress and egress")
                if isinstance(subject, int):
                    self._egress(subject, f, journey)
                else:
                    self._ingress(subject, f, journey)
        except (AbortError, ArithmeticError, IndexError, ValueError) as error:
            self._give_up(port, error)
        return journey.departures

    def _ingress(self, frame: bytes, f: State, journey: _Journey) -> None:
        standard = self._standard
        f[standard.packet_length] = len(frame)
        self._parse(frame, f)
        self._run("ingress", self._code.ingress, f)
        if f[state.CLONE_SESSION]:
            if replicas := self.clone_sessions.get(f[state.CLONE_SESSION]):
                clone = self._blank.copy()
                clone[standard.ingress_port] = journey.ingress_port
                self._parse(frame, clone)
                self._clone(f, clone, _INGRESS_CLONE, replicas, journey)
            f[state.CLONE_SESSION] = 0
        if f[state.DIGEST_LIST] in self._learn_lists and f[state.DIGEST_LIST]:
            name, slots = self._learn_lists[f[state.DIGEST_LIST]]
            self.digests.append((name, tuple(f[slot.at] & slot.mask for slot in slots)))
        if f[state.RESUBMIT_LIST]:
            again = self._carry_over(f, self._blank.copy(), state.RESUBMIT_LIST, _RESUBMITTED)
            journey.passes.append((frame, again))
        elif f[standard.group]:
            f[standard.instance_type] = _REPLICATED
            journey.passes.extend(self._copies(f, self.groups.get(f[standard.group], ())))
        elif f[standard.egress_spec] != DROP_PORT:
            f[standard.instance_type] = _NORMAL
            journey.passes.append((f[standard.egress_spec], f))

    def _egress(self, port: int, f: State, journey: _Journey) -> None:
        standard = self._standard
        if f[standard.priority] >= self.priority_queues:
            return
        standard.dequeue(f, port, self._microseconds())
        self._run("egress", self._code.egress, f)
        if replicas := self.clone_sessions.get(f[state.CLONE_SESSION]):
            self._clone(f, f.copy(), _EGRESS_CLONE, replicas, journey)
        if f[standard.egress_spec] == DROP_PORT:
            return
        frame = self._code.deparse(f)
        if f[state.RECIRCULATE_LIST]:
            again = self._carry_over(f, self._blank.copy(), state.RECIRCULATE_LIST, _RECIRCULATED)
            journey.passes.append((frame, again))
        else:
            journey.departures.append((port, frame[: f[state.TRUNCATED_LENGTH]]))

    def _parse(self, frame: bytes, f: State) -> None:
        f[state.ENTRY_LENGTH] = f[state.ADJUSTED_LENGTH] = len(frame)
        parser_state, at, error = self._start, 0, "NoError"
        try:
            for _ in STEPS:
                following, at = parser_state(f, frame, at)
                if not following:
                    break
                parser_state = following
            else:
                raise AbortError("the parser does not end")
        except ParserError as stop:
            error, at = stop.args
        f[self._standard.parser_error] = self._errors.get(error, error)
        f[state.PAYLOAD] = frame[at:]
        self._code.verify_checksums(f)

    def _clone(
        self, f: State, clone: State, kind: int, replicas: list[Replica], journey: _Journey
    ) -> None:
        for fields in self._metadata:
            clone[fields] = self._blank[fields]
        self._carry_over(f, clone, state.CLONE_LIST, kind)
        journey.passes.extend(self._copies(clone, replicas))

    def _carry_over(self, old: State, new: State, request: int, instance_type: int) -> State:
        if old[request] not in self._field_lists:
            raise AbortError(f"there is no field list {old[request]}")
        for index in self._field_lists[old[request]]:
            new[index] = old[index]
        new[self._standard.instance_type] = instance_type
        return new

    def _copies(self, f: State, replicas: Sequence[Replica]) -> Iterator[tuple[int, State]]:
        for port, instance in replicas:
            copy = NO_REQUESTS + f[len(NO_REQUESTS) :]
            copy[self._standard.replica_id] = instance & 0xFFFF
            yield port, copy

    def _microseconds(self) -> int:
        return (time.monotonic_ns() - self._started_ns) // 1000

    def _run(self, control: str, node: Node | None, f: State) -> None:
        for _ in STEPS:
            if not node:
                return
            node = node(f)
        raise AbortError(f"{control} does not end")

    def _give_up(self, port: int, error: Exception) -> None:
        _log.warning("gave up a packet from port %d: %s", port, error)
