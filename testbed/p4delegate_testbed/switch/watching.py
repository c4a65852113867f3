"""A pipeline that notes each step, and why a packet goes no further."""

import logging
from collections.abc import Callable, Container, Iterator
from functools import partial
from typing import Any

from finsy.proto import p4i

from p4delegate.model.match import Match
from p4delegate.p4runtime.notation import format_pattern
from p4delegate_testbed.switch.dataplane import state
from p4delegate_testbed.switch.dataplane.actions import Call
from p4delegate_testbed.switch.dataplane.state import DROP_PORT, Json, State
from p4delegate_testbed.switch.dataplane.tables import Entry, Table
from p4delegate_testbed.switch.errors import ParserError
from p4delegate_testbed.switch.pipeline import Pipeline
from p4delegate_testbed.switch.steps import Fields, Step, fragment_of, listed, shown, source_of
from p4delegate_testbed.switch.translation.program import Node

_log = logging.getLogger(__name__)
_MOST_STEPS = 10_000
_EGRESS_SPEC, _EGRESS_PORT = "standard_metadata.egress_spec", "standard_metadata.egress_port"


class WatchedPipeline(Pipeline):
    def __init__(
        self,
        program: Json,
        port_is_up: Callable[[int], bool],
        *,
        p4info: p4i.P4Info,
        ports: Container[object],
    ) -> None:
        """`ports` are those that lead somewhere."""
        super().__init__(program, port_is_up)
        self.steps: list[Step] = []
        """Of the last packet."""
        self._ports, self._fields = ports, Fields(self._layout)
        self._actions = {each["id"]: each for each in program["actions"]}
        self._emitted = program["deparsers"][0]
        self._own_tables = {
            t.preamble.name: [f.name for f in t.match_fields] for t in p4info.tables
        }
        self._own_actions = {each.preamble.name for each in p4info.actions}
        self._writers: dict[str, str] = {}
        """For each field, the statement that has assigned to it last, in words."""
        self._port = 0
        self._lookup: tuple[int, Entry | None] = 0, None
        for table in self.resources.tables.values():
            vars(table)["look_up"] = partial(self._look_up, table)
        self._start = partial(self._parse_state, self._start)

    def process(self, port: int, frame: bytes) -> list[tuple[int, bytes]]:
        self.steps, self._writers = [], {}
        return super().process(port, frame)

    def _parse_state(self, function: Any, f: State, frame: bytes, at: int) -> tuple[Any, int]:
        spec = self._code.specs[function]
        step = self._note("parse", f"parser state {spec['name']}", spec, state=spec["name"])
        valid = self._fields.valid_headers(f)
        try:
            following, at = function(f, frame, at)
        except ParserError as stop:
            names = {number: name for name, number in self._errors.items()}
            step.text += f": error {names.get(stop.args[0], stop.args[0])}, so parsing ends"
            raise
        extracted = [name for name in self._fields.valid_headers(f) if name not in valid]
        parts = [f"extracts {', '.join(extracted)}"] * bool(extracted)
        parts += filter(None, [listed(self._fields.values(spec["transition_key"], f))])
        goal = self._code.specs[following]["name"] if following else "accept"
        step.text += f"{': ' * bool(parts)}{'; '.join(parts)} → {goal}"
        return following and partial(self._parse_state, following), at

    def _run(self, control: str, node: Node | None, f: State) -> None:
        if control == "egress":
            self._note("copy", f"egress, for port {self._port}")
        super()._run(control, node and partial(self._node, node), f)
        self.steps += self._after_ingress(f) if control == "ingress" else self._after_egress(f)

    def _node(self, node: Node, f: State) -> Node | None:
        spec, before, self._lookup = self._code.specs[node], f.copy(), (0, None)
        following = node(f)
        if "expression" in spec:
            is_true = (following and self._code.specs[following]["name"]) == spec["true_next"]
            values = listed(self._fields.values(spec["expression"], before))
            text = f"if ({fragment_of(spec) or '…'}): {str(is_true).lower()}"
            self._note("if", text + f", with {values}" * bool(values), spec, result=is_true)
        else:
            self._applied(spec, before, f)
        return following and partial(self._node, following)

    def _look_up(self, table: Table, key: int, length: int) -> Entry | None:
        self._lookup = key, Table.look_up(table, key, length)
        return self._lookup[1]

    def _applied(self, spec: Json, before: State, f: State) -> None:
        (key, hit), table = self._lookup, self.resources.tables.get(spec["name"])
        target = (hit or table.default).target if table else Call(spec["action_id"])
        if not isinstance(target, Call):
            profile = self.resources.profiles[spec["action_profile"]]
            target = profile.resolve(target, before, self.resources.port_is_up)
        action = self._actions.get(
            target.action, {"name": "NoAction", "runtime_data": [], "primitives": []}
        )
        pairs = zip(action["runtime_data"], target.arguments, strict=False)
        arguments = ", ".join(shown(each["name"], value, each["bitwidth"]) for each, value in pairs)
        call = f"{action['name'].rpartition('.')[2]}({arguments})"
        doer = call if action["name"] in self._own_actions else ""
        if table and (names := self._own_tables.get(spec["name"])) is not None:
            step = self._table_step(
                spec, dict(zip(names, table.layout, strict=False)), key, hit, call
            )
            doer += f" after a {'hit' if hit else 'miss'} in {spec['name']}"
        else:
            first: Json = next(iter(action["primitives"]), {})
            step = self._note("statement", doer, first, action=doer or None)
        step.sets = self._fields.changes(before, f)
        for primitive in action["primitives"]:
            self._note_writer(primitive, doer)
        if not (step.text or step.sets):
            step.text = "; ".join(
                dict.fromkeys(filter(None, map(fragment_of, action["primitives"])))
            )
            self.steps[-1:] = [step] * bool(step.text)

    def _table_step(self, spec: Json, fields: Json, key: int, hit: Entry | None, call: str) -> Step:
        values = {name: field.of(Match(key)).value for name, field in fields.items()}
        words = {name: shown(name, value, fields[name].width) for name, value in values.items()}
        entry = hit and {
            name: format_pattern(field.of(hit.match), field.width)
            if field.of(hit.match).mask
            else "*"
            for name, field in fields.items()
        }
        found = "hit" if hit else f"miss among {self._count_entries(spec['name'])} entries"
        text = f"table {spec['name']}{f', key {listed(words)}' * bool(words)}: {found} → {call}"
        facts = {"table": spec["name"], "key": words, "key_values": values, "hit": bool(hit)}
        return self._note("table", text, spec, **facts, entry=entry, action=call)

    def _count_entries(self, table: str) -> int:
        return len(self.resources.tables[table].entries)

    def _note_writer(self, primitive: Json, doer: str) -> None:
        is_drop = primitive["op"] in ("drop", "mark_to_drop")
        target: Json = next(iter(primitive["parameters"]), {})
        field = Fields.name_of(target["value"]) if target.get("type") == "field" else None
        name = _EGRESS_SPEC if is_drop else field
        if name:
            words = [fragment_of(primitive) or ("mark_to_drop" if is_drop else "an assignment")]
            words += [f"at {source}" for source in [source_of(primitive)] if source]
            self._writers[name] = " ".join(words) + f", in {doer}" * bool(doer)

    def _after_ingress(self, f: State) -> Iterator[Step]:
        yield from self._requests(f)
        group, port = f[self._standard.group], f[self._standard.egress_spec]
        if f[state.RESUBMIT_LIST]:
            yield Step("copy", "resubmitted")
        elif group and (replicas := self.groups.get(group)):
            yield Step(
                "copy", f"multicast group {group}: ports {', '.join(str(r.port) for r in replicas)}"
            )
        elif group:
            fault = "has no ports" if group in self.groups else "does not exist"
            yield _drop(f"multicast group {group} {fault}")
        elif port == DROP_PORT:
            yield _drop(f"by {self._writers.get(_EGRESS_SPEC, 'an egress_spec of 511')}")
        elif f[self._standard.priority] >= self.priority_queues:
            yield _drop(f"its priority needs more queues than the switch's {self.priority_queues}")

    def _after_egress(self, f: State) -> Iterator[Step]:
        yield from self._requests(f)
        if f[self._standard.egress_spec] == DROP_PORT:
            yield _drop(f"in egress, by {self._writers.get(_EGRESS_SPEC, 'an egress_spec of 511')}")
            return
        valid = self._fields.valid_headers(f)
        emitted = [name for name in self._emitted["order"] if name in valid]
        text = f"deparser: emits {', '.join(emitted) or 'no header'}"
        if lost := [name for name in valid if name not in self._emitted["order"]]:
            text += f"; {', '.join(lost)} is valid but not emitted, and so is cut out"
        yield Step("deparse", text, source_of(self._emitted), facts={"not_emitted": lost})
        if f[state.RECIRCULATE_LIST]:
            yield Step("copy", "recirculated")
        elif self._port in self._ports:
            yield Step("leave", f"leaves by port {self._port}", facts={"port": self._port})
        else:
            yield _drop(
                f"it goes to port {self._port}, which has no link. {self._why_that_port(f)}"
            )

    def _why_that_port(self, f: State) -> str:
        if writer := self._writers.get(_EGRESS_SPEC):
            return f"That was chosen by {writer}"
        if f[self._standard.instance_type]:
            return "A multicast group or a clone session names that port"
        cause = "Nothing has set standard_metadata.egress_spec, which starts as 0"
        if writer := self._writers.get(_EGRESS_PORT):
            cause += f"; egress_port is set by {writer}, but it is read-only and chooses no port"
        return cause

    def _requests(self, f: State) -> Iterator[Step]:
        if session := f[state.CLONE_SESSION]:
            ports = ", ".join(str(each.port) for each in self.clone_sessions.get(session, ()))
            yield Step(
                "copy",
                f"clone session {session}{f': ports {ports}' if ports else ' does not exist'}",
            )

    def _egress(self, port: int, f: State, journey: Any) -> None:
        self._port = port
        super()._egress(port, f, journey)

    def _give_up(self, port: int, error: Exception) -> None:
        self.steps[_MOST_STEPS:] = []
        self.steps.append(_drop(str(error)))

    def _note(self, kind: str, text: str, spec: Json | None = None, **facts: object) -> Step:
        self.steps.append(step := Step(kind, text, source_of(spec or {}), facts=facts))
        return step


class LoggedPipeline(WatchedPipeline):
    def process(self, port: int, frame: bytes) -> list[tuple[int, bytes]]:
        departures = super().process(port, frame)
        _log.info(
            "%d bytes on port %d%s", len(frame), port, "".join(f"\n  {s}" for s in self.steps)
        )
        return departures


def _drop(why: str) -> Step:
    return Step("drop", f"dropped: {why}")
