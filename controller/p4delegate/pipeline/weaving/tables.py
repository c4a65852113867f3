"""Makes one table delegable."""

import copy
from typing import Any

from p4delegate.model.rule import DEFAULT_ACTION
from p4delegate.model.sharing import CLASS, CLASS_BITS, MOST_MEMBERS
from p4delegate.pipeline.analysis.detours import Detour
from p4delegate.pipeline.answers import CHOICE_BITS, RANK_FIELD_BITS, Answers
from p4delegate.pipeline.marker import ASKED_BITS, PHASES, SCOPE_BITS
from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import HIT, Json
from p4delegate.pipeline.reading.model import VALID, FieldName
from p4delegate.pipeline.sharing import MEMBERS, add_members_field
from p4delegate.pipeline.weaving import helpers
from p4delegate.pipeline.weaving.context import Context
from p4delegate.pipeline.weaving.editor import Editor
from p4delegate.pipeline.weaving.skeleton import Skeleton
from p4delegate.pipeline.weaving.statements import (
    Bits,
    Value,
    When,
    argument,
    assign,
    binary,
    bits_of,
    call,
    either,
    is_valid,
    parameter,
    set_valid,
    split,
    value_or_0,
)
from p4delegate.pipeline.weaving.telemetry import Telemetry

_ASK_PARAMETERS = {"scope": SCOPE_BITS, "bit": 6, "hops": 3, "route": 63}
_PARAMETERS = "runtime_data", "local"


class WovenLookup:
    """The nodes around one table. Each costs every packet some time, so they are few.

    before   table → the program goes on

    after    stage → table ─ at home ─→ directory ─ no page can do better ─→ actions → the program
                       │                  ↑    └─── one may ─→ suspend
                       │                resume
                       └─ for a guest ─→ reply

    An entry only answers. `actions` counts, meters and runs the best answer's action.
    BMv2 spends its time on each field of a lookup, and more on a hit. So the directory has the
    whole key in one field, and misses for a packet that stays at home.

    A shared table's entries answer home and guests alike, and `classes` comes before `actions`.
    """

    def __init__(
        self,
        editor: Editor,
        skeleton: Skeleton,
        context: Context,
        telemetry: Telemetry,
        detour: Detour,
        number: int,
    ) -> None:
        self.detour, self.number = detour, number
        self._editor, self._skeleton, self._context = editor, skeleton, context
        self._telemetry = telemetry
        self._name = detour.table.name
        info = next(t for t in editor.p4info.tables if t.preamble.id == detour.table.id)
        self._table = helpers.EditedTable(
            editor, bmv2_json.nodes_of(editor.ingress)[self._name], info
        )
        self._key_bits = detour.stored.layout.width
        self._whole_key = self._variable("whole_key", self._key_bits)
        self._key, self._staging = self._stage_the_key()
        self._is_shared = detour.stored.has_classes
        self._answers = Answers(detour.stored)
        self._actions = Answers(detour.table)
        self._lookup = editor.variable("lookup", 8 * detour.lookup_bytes)
        self._best = self._variable("best", self._answers.width)
        self._action = self._best
        """Has the action to run in its lowest bits, as an answer has."""
        if self._is_shared:
            self._action = self._variable("action", self._actions.cell.shift)
        self._rank = self._variable("rank", RANK_FIELD_BITS)
        self._asked = self._variable("asked", ASKED_BITS)
        self._scope = editor.variable("scope", SCOPE_BITS)  # only a guest changes it
        self.entrance = f"{editor.prefix}stage_{number}"
        """The node that the program is to lead to."""
        sizes = {"lookup": detour.lookup_bytes, "context": detour.context_bytes}
        self.headers = [
            editor.header(f"{kind}_{size}", [["value", 8 * size, False]])
            for kind, size in sizes.items()
            if size
        ]
        """What follows the marker."""

    def weave(self) -> dict[str, str | None]:
        """Returns this table's first node for each hook. The program leads to `entrance` by now."""
        self._step("stage", self._staging, self._name)
        actions = self._add_the_actions()
        directory = self._add_the_directory(
            self._add_the_classes(actions) if self._is_shared else actions
        )
        self._make_the_table_answer(directory)
        return {
            "attach": self._attach(),
            "look_up": self._look_up(),
            "detach": self._detach(),
            "resume": self._resume(directory),
        }

    def _variable(self, name: str, width: int) -> FieldName:
        return self._editor.variable(f"{name}_{self.number}", width)

    def _step(self, name: str, body: list[Any], then: str | None) -> str:
        return self._editor.step(f"{name}_{self.number}", body, then)

    def _branch(self, name: str, condition: Json, if_true: str | None, if_false: str | None) -> str:
        return self._editor.branch(f"if_{name}_{self.number}", condition, if_true, if_false)

    def _stage_the_key(self) -> tuple[list[Bits], list[Json]]:
        """Returns the key's fields, and the statements that join them for directory and marker.

        A field under a mask, or of a translated type, gets a copy as wide as the P4Info says.

        before   key = { a & 0xf0 : exact; b : lpm; }
        after    key_1 = a & 0xf0;  whole_key = key_1 ++ b;  key = { key_1 : exact; b : lpm; }
        """
        headers = self._context.headers
        parts = []
        staging = []
        specs = self._table.spec["key"]
        for spec, (number, (field, mask)) in zip(specs, self.detour.key.items(), strict=True):
            width, its_width = self.detour.table.fields[number][0].width, headers.widths[field] or 0
            if mask is not None or width != its_width:
                bits = (1 << its_width) - 1 & (-1 if mask is None else mask)
                value = binary(value_or_0(field, headers), "&", bits)
                staging.append(assign(field := self._variable(f"key_{number}", width), value))
                spec |= {"target": list(field), "mask": None}
            parts.append(Bits(field, width, field in headers.signed))
        if MEMBERS in self.detour.stored.layout:
            member = self._editor.variable("member", MOST_MEMBERS)
            staging.append(assign(member, 1))  # each switch's pipeline gets its own bit here
            parts.insert(0, Bits(member, MOST_MEMBERS))
        whole: Value = 0
        for field, width, is_signed in parts:
            part = value_or_0(field, headers)
            part = bits_of(part, 0, width) if is_signed else part
            whole = binary(binary(whole, "<<", width), "|", part) if whole else part
        return parts, [*staging, assign(self._whole_key, whole)]

    def _add_the_actions(self) -> str:
        """Adds what follows once the best answer is known, and returns its node."""
        table = self._table
        original = copy.deepcopy(table.spec)
        choice = self._variable("choice", CHOICE_BITS) if self.detour.table.profile_id else None
        default = helpers.add_default(table, choice)
        cell = bits_of(self._best, self._answers.cell.shift, self._answers.cell.width)
        counters = helpers.replace_the_counter(table)
        counting = [self._telemetry.lookup(self.number), call("count", counters, cell)]
        metering = []
        if self.detour.table.has_meter:
            meters, colour = helpers.replace_the_meter(table)
            metering = [call("execute_meter", meters, cell, colour)]
        runs: list[str] = []
        for action_id, fields in self._actions.arguments.items():
            values = [bits_of(self._action, each.shift, each.width) for each in fields]
            then: str | None = default
            if action_id == DEFAULT_ACTION.id:
                body = counting
            elif choice:
                body = [*counting, *metering, assign(choice, values[0])]
            else:
                name = self.detour.table.actions[action_id].name
                body = _preceded([*counting, *metering], self._body_of(original, name, values))
                then = bmv2_json.after(original, name, HIT)
            runs.append(self._step(f"run_{len(runs)}", body, then))
        return self._dispatch(runs, 0)

    def _dispatch(self, runs: list[str], first: int) -> str:
        """Returns a node that goes on to the one of `runs` that the best answer's index names.

        `first` is the index of the first. On BMv2 a few conditions cost less than one table.
        """
        if len(runs) == 1:
            return runs[0]
        half = len(runs) // 2
        lower = self._dispatch(runs[:half], first)
        upper = self._dispatch(runs[half:], first + half)
        is_lower = binary(bits_of(self._action, 0, self._actions.index.width), "<", first + half)
        return self._branch(f"below_{first + half}", is_lower, lower, upper)

    def _body_of(self, original: Json, name: str, values: list[Json]) -> list[Json]:
        """Returns a copy of the program's action that takes its arguments from these values."""
        its_id = original["action_ids"][original["actions"].index(name)]
        action = next(each for each in self._editor.json["actions"] if each["id"] == its_id)
        body: list[Json] = copy.deepcopy(action["primitives"])
        operands = [item for each in bmv2_json.objects_in(body) for item in _listed_operands(each)]
        uses = [each for each in bmv2_json.objects_in(body) if each.get("type") in _PARAMETERS]
        for item in uses:
            value = values[item["value"]]
            item.update(argument(value) if any(item is each for each in operands) else value)
        return body

    def _add_the_classes(self, actions: str) -> str:
        """Adds what turns the best answer's class into an action, and returns its node."""
        (field,) = self._answers.arguments[CLASS]
        key = self._variable("class", CLASS_BITS)
        classes = helpers.add_classes(self._table, key)
        parameters = {"action": self._actions.cell.shift}
        body = [assign(self._action, parameter(0))]
        classes.offer(self._editor.action(f"mean_{self.number}", body, parameters), actions)
        # The entry is for other switches' rules, so its cell must not count the packet here.
        forget = []
        if self.detour.table.counts_rules:
            forget.append(assign(self._best, either(binary(key, "==", 0), self._best, 0)))
        classes.set_miss(self._step("no_class", forget, actions))
        taking = [assign(key, bits_of(self._best, field.shift, field.width))]
        return self._step("take_class", taking, str(classes.spec["name"]))

    def _add_the_directory(self, actions: str) -> str:
        field = self._skeleton.field
        scope, bit, hops, route = map(parameter, range(len(_ASK_PARAMETERS)))
        body = [
            assign(field("scope"), scope),
            assign(field("asked"), binary(self._asked, "|", binary(1, "<<", bit))),
            assign(field("hops"), hops),
            assign(field("route"), route),
        ]
        ask = self._editor.action(f"ask_{self.number}", body, _ASK_PARAMETERS)
        key = Bits(self._whole_key, self._key_bits)
        directory = helpers.add_directory(self._table, key, self._asked, self._rank)
        directory.offer(ask, self._suspend())
        directory.set_miss(actions)
        return str(directory.spec["name"])

    def _make_the_table_answer(self, directory: str) -> None:
        editor = self._editor
        table = self._table
        table.spec.update(type="simple", actions=[], action_ids=[], next_tables={})
        table.spec["base_default_next"] = None
        table.spec.pop("action_profile", None)
        if MEMBERS in self.detour.stored.layout:
            add_members_field(table.info)
            key = {"match_type": "ternary", "name": MEMBERS, "mask": None}
            table.spec["key"].insert(0, key | {"target": list(self._key[0].field)})
        table.add_key(editor.prefix + "scope", self._scope, SCOPE_BITS, "exact")
        parameters = {"answer": self._answers.width}
        answer = editor.action(f"answer_{self.number}", self._taking(parameter(0)), parameters)

        # A guest's key was put into headers, which must not go home with it.
        borrowed = sorted({field[0] for field, _, _ in self._key if self._is_in_packet(field)})
        replying = [set_valid(header, to=False) for header in borrowed]
        going_back = self._skeleton.after("look_up")
        is_guest = is_valid(self._skeleton.marker)
        if self._is_shared:
            passing_on = self._step("pass_on", self._keeping(self._best) + replying, going_back)
            table.offer(answer, self._branch("for_a_guest", is_guest, passing_on, directory))
        else:
            table.offer(answer, directory)
            body = self._keeping(parameter(0)) + replying
            table.offer(editor.action(f"remote_answer_{self.number}", body, parameters), going_back)
        reply = self._step("reply", replying, going_back)
        table.set_miss(self._branch("guest", is_guest, reply, directory))

    def _keeping(self, answer: Value) -> list[Json]:
        """Returns the statements that put an answer into a guest's marker, if it is the better."""
        carried = self.headers[0], "value"
        ours = binary(answer, "<<", self._key_bits)
        return [
            assign(carried, either(binary(ours, ">", carried), ours, carried)),
            assign((self._skeleton.marker, "phase"), PHASES.index("hit")),
        ]

    def _taking(self, answer: Json) -> list[Json]:
        """Returns the statements that make an answer the best."""
        rank = binary(answer, ">>", self._answers.rank.shift)
        return [assign(self._best, answer), assign(self._rank, rank)]

    def _suspend(self) -> str:
        carried = binary(binary(self._best, "<<", self._key_bits), "|", self._whole_key)
        body = [
            assign(self._lookup, carried),
            assign(self._skeleton.field("table_number"), self.number),
            *self._telemetry.suspension(self.number),
            *self._context.saving(self.detour),
            *self._skeleton.suspension(),
        ]
        return self._step("suspend", body, None)

    def _attach(self) -> str:
        length = self.detour.lookup_bytes + self.detour.context_bytes
        body = [assign((self._skeleton.marker, "length"), length)]
        for header, value in zip(self.headers, (self._lookup, self._context.field), strict=False):
            body += [set_valid(header), assign((header, "value"), value)]
        return self._step("attach", [*body, *self._telemetry.sample()], None)

    def _look_up(self) -> str:
        """A header is made valid only for a value other than 0, which suits unions too."""
        body: list[Json | When] = []
        if not self._is_shared:
            body.append(assign(self._scope, (self._skeleton.marker, "scope")))
        for field, value in split((self.headers[0], "value"), reversed(self._key)):
            statements = [set_valid(field[0])] if self._is_in_packet(field) else []
            statements += [] if field[1] == VALID else [assign(field, value)]
            body += [When(value, statements)] if self._is_in_packet(field) else statements
        return self._step("look_up", body, self._name)

    def _detach(self) -> str:
        body = []
        for header, value in zip(self.headers, (self._lookup, self._context.field), strict=False):
            body += [assign(value, (header, "value")), set_valid(header, to=False)]
        return self._step("detach", body, None)

    def _resume(self, directory: str) -> str:
        body = [
            assign(self._asked, self._skeleton.field("asked")),
            *self._taking(binary(self._lookup, ">>", self._key_bits)),
            *self._context.restoring(self.detour),
            *self._staging,
        ]
        return self._step("resume", body, directory)

    def _is_in_packet(self, field: FieldName) -> bool:
        headers = self._context.headers
        return field in headers.widths and field[0] not in headers.metadata


def _listed_operands(item: Json) -> list[Json]:
    """Those of a statement, as opposed to those inside an expression."""
    return item.get("value" if item.get("type") == "parameters_vector" else "parameters") or []


def _preceded(first: list[Json], body: list[Json]) -> list[Json]:
    """Puts statements before an action's body. Its jumps keep their aims."""
    for jump in (each for each in body if each["op"].startswith("_jump")):
        aim = jump["parameters"][-1]
        aim["value"] = hex(int(aim["value"], 16) + len(first))
    return [*first, *body]
