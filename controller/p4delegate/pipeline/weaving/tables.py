"""Makes one table delegable."""

import copy
from typing import Any

from p4delegate.model.order import LAYERS, Lookup
from p4delegate.pipeline.analysis.detours import Detour
from p4delegate.pipeline.answers import CHOICE_BITS, Answers, always_answers
from p4delegate.pipeline.marker import GUEST, SCOPE_BITS
from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import HIT, Json
from p4delegate.pipeline.reading.model import VALID, FieldName
from p4delegate.pipeline.weaving import helpers
from p4delegate.pipeline.weaving.context import Context
from p4delegate.pipeline.weaving.editor import Editor
from p4delegate.pipeline.weaving.skeleton import Skeleton
from p4delegate.pipeline.weaving.statements import (
    Bits,
    When,
    argument,
    assign,
    binary,
    bits_of,
    is_valid,
    joined,
    parameter,
    set_valid,
    split,
    value_or_0,
)
from p4delegate.pipeline.weaving.telemetry import Telemetry

AGGREGATE_PARAMETERS = {"delegation": 24, "layer_bit": LAYERS, "hops": 3, "route": 63}
_HIT_PHASE = 1
_GREEN = 0


class WovenLookup:
    """The nodes around one table.

    before    table → the program goes on

    after     directory → table ─ the program's action ─────────────────────→ the program goes on
                            ├─ an aggregation rule, or a miss in a region ──→ suspend
                            ├─ a guest's hit or miss ───────────────────────→ reply
                            └─ a shortcut to it, or any other miss → default ─→ the program goes on

    A ternary table has no directory. One with prefixes is applied again for its second tier.
    With an action profile or a direct meter, a hit at home records an answer too, as a remote one.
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
        self._key, self._staging = self._stage_the_key()
        self._answers = Answers(detour.table)
        self._lookup = editor.variable("lookup", 8 * detour.lookup_bytes)
        self._passed = editor.variable(f"passed_{number}", SCOPE_BITS)
        self._stop = editor.variable(f"stop_{number}", LAYERS)
        is_staged = detour.lookup.has_directory
        self._scope = editor.variable(f"scope_{number}", SCOPE_BITS) if is_staged else self._passed
        self._first = self._table.name_of(helpers.DIRECTORY) if is_staged else self._name
        self.entrance = f"{editor.prefix}count_{number}"
        sizes = {"lookup": detour.lookup_bytes, "context": detour.context_bytes}
        self.headers = [
            editor.header(f"{kind}_{size}", [["value", 8 * size, False]])
            for kind, size in sizes.items()
            if size
        ]
        """What follows the marker."""

    def weave(self) -> dict[str, str | None]:
        """Gives this table's first node for each hook. The program leads to `entrance` by now."""
        original = copy.deepcopy(self._table.spec)
        self._step("count", [*self._telemetry.lookup(self.number), *self._staging], self._first)
        choice = self._variable("choice", CHOICE_BITS) if self.detour.table.profile_id else None
        default = helpers.add_default(self._table, choice)
        answered = self._metered(self._answered(original, choice, default))
        self._extend_the_table(original, default, answered)
        return {
            "attach": self._attach(),
            "look_up": self._look_up(),
            "detach": self._detach(),
            "resume": self._resume(answered),
        }

    def _variable(self, name: str, width: int) -> FieldName:
        return self._editor.variable(f"{name}_{self.number}", width)

    def _step(self, name: str, body: list[Any], then: str | None) -> str:
        return self._editor.step(f"{name}_{self.number}", body, then)

    def _branch(self, name: str, condition: Json, if_true: str | None, if_false: str | None) -> str:
        return self._editor.branch(f"if_{name}_{self.number}", condition, if_true, if_false)

    def _stage_the_key(self) -> tuple[list[Bits], list[Json]]:
        """A field under a mask, or of a translated type, gets a copy as wide as the P4Info says.

        before   key = { a & 0xf0 : exact; }
        after    key_1 = a & 0xf0;  key = { key_1 : exact; }
        """
        headers, parts, staging = self._context.headers, [], []
        specs = self._table.spec["key"]
        for spec, (number, (field, mask)) in zip(specs, self.detour.key.items(), strict=True):
            width, its_width = self.detour.table.fields[number][0].width, headers.widths[field] or 0
            if mask is not None or width != its_width:
                bits = (1 << its_width) - 1 & (-1 if mask is None else mask)
                value = binary(value_or_0(field, headers), "&", bits)
                staging.append(assign(field := self._variable(f"key_{number}", width), value))
                spec |= {"target": list(field), "mask": None}
            parts.append(Bits(field, width, field in headers.signed))
        return parts, staging

    def _extend_the_table(self, original: Json, default: str, answered: str | None) -> None:
        editor, table, lookup = self._editor, self._table, self.detour.lookup
        suspend, reply, is_guest = self._suspend(), self._reply(), is_valid(self._skeleton.marker)
        following = {name: bmv2_json.after(original, name, HIT) for name in original["actions"]}
        recorded = reply
        if always_answers(self.detour.table):
            following, recorded = {}, self._branch("chosen", is_guest, reply, answered)
            table.spec.update(type="simple", actions=[], action_ids=[])
            table.spec.pop("action_profile", None)
        table.spec.update(next_tables=following, base_default_next=None, with_counters=True)

        phase = self._skeleton.marker, "phase"
        record = [assign(self._lookup, parameter(0)), assign(phase, _HIT_PHASE)]
        parameters = {"answer": self._answers.width}
        table.offer(editor.action(f"record_{self.number}", record, parameters), recorded)
        table.offer(editor.action("take_default", []), default)

        missed = default
        if lookup is Lookup.PREFIX:
            again = self._step("second_tier", [assign(self._scope, 1)], self._name)
            missed = self._branch("first_tier", binary(self._scope, "==", 0), again, missed)
        if lookup.has_directory:
            missed = self._branch("delegated", binary(self._stop, "!=", 0), suspend, missed)
            fields = [each.field for each in self._key]
            helpers.add_directory(table, fields, self._passed, self._aggregate())
        else:
            table.offer(self._aggregate(), suspend)
        table.set_miss(self._branch("guest", is_guest, reply, missed))
        table.add_scope(self._scope, "ternary" if lookup.has_priorities else "exact")
        if not self.detour.table.has_counter:
            helpers.add_counter(table)

    def _aggregate(self) -> Json:
        delegation, layer_bit, hops, route = map(parameter, range(len(AGGREGATE_PARAMETERS)))
        body = [
            assign(self._skeleton.field("scope"), binary(delegation, "|", GUEST)),
            assign(self._stop, layer_bit),
            assign(self._skeleton.field("hops"), hops),
            assign(self._skeleton.field("route"), route),
        ]
        if self.detour.lookup is Lookup.RANKED:  # the tiers behind this layer must wait
            body.append(assign(self._scope, binary(layer_bit, "&", GUEST - 1)))
        return self._editor.action("aggregate", body, AGGREGATE_PARAMETERS)

    def _suspend(self) -> str:
        key = [(value_or_0(field, self._context.headers), width) for field, width, _ in self._key]
        field = self._skeleton.field
        body = [
            assign(self._lookup, joined(key)),
            assign(field("table_number"), self.number),
            assign(field("passed"), binary(self._passed, "|", self._stop)),
            *self._context.saving(self.detour),
            *self._skeleton.suspension(),
        ]
        return self._step("suspend", body, None)

    def _attach(self) -> str:
        length = self.detour.lookup_bytes + self.detour.context_bytes
        body = [assign((self._skeleton.marker, "length"), length)]
        for header, value in zip(self.headers, (self._lookup, self._context.field), strict=False):
            body += [set_valid(header), assign((header, "value"), value)]
        return self._step("attach", [*body, *self._telemetry.detour(self.number)], None)

    def _look_up(self) -> str:
        """A header is made valid only for a value other than 0, which suits unions too."""
        body: list[Json | When] = [assign(self._scope, (self._skeleton.marker, "scope"))]
        for field, value in split((self.headers[0], "value"), self._key):
            statements = [set_valid(field[0])] if self._is_in_packet(field) else []
            statements += [] if field[1] == VALID else [assign(field, value)]
            body += [When(value, statements)] if self._is_in_packet(field) else statements
        return self._step("look_up", body, self._name)

    def _reply(self) -> str:
        borrowed = {field[0] for field, _, _ in self._key if self._is_in_packet(field)}
        body = [assign((self.headers[0], "value"), self._lookup)]
        body += [set_valid(header, to=False) for header in sorted(borrowed)]
        return self._step("reply", body, self._skeleton.after("look_up"))

    def _detach(self) -> str:
        body = []
        for header, value in zip(self.headers, (self._lookup, self._context.field), strict=False):
            body += [assign(value, (header, "value")), set_valid(header, to=False)]
        return self._step("detach", body, None)

    def _answered(self, original: Json, choice: FieldName | None, default: str) -> str | None:
        """Runs the action that an answer stands for."""
        if choice:
            return self._step(
                "choose", [assign(choice, bits_of(self._lookup, 0, CHOICE_BITS))], default
            )
        index, answered = bits_of(self._lookup, 0, self._answers.index.width), None
        for n, action_id in enumerate(self._answers.arguments):
            run = self._run_answer(original, action_id)
            answered = (
                self._branch(f"answer_{n}", binary(index, "==", n), run, answered) if n else run
            )
        return answered

    def _metered(self, then: str | None) -> str | None:
        """A rule whose meter has no setting has no entry in the helper table, and is green."""
        if (part := self._answers.meter) is None:
            return then
        choice = self._variable("meter", CHOICE_BITS)
        meters, colour = helpers.add_meters(self._table, choice, then)
        body = [
            assign(choice, bits_of(self._lookup, part.shift, part.width)),
            assign(colour, _GREEN),
        ]
        return self._step("meter", body, meters)

    def _resume(self, answered: str | None) -> str:
        """After a miss the lookup goes on behind the layer; after a hit, the answer runs."""
        is_hit = binary(self._skeleton.field("phase"), "==", _HIT_PHASE)
        body = [
            assign(self._passed, self._skeleton.field("passed")),
            *self._context.restoring(self.detour),
            *self._staging,
        ]
        return self._step("resume", body, self._branch("hit", is_hit, answered, self._first))

    def _run_answer(self, original: Json, action_id: int) -> str:
        """A copy of the program's action that takes its arguments from the answer."""
        name = self.detour.table.actions[action_id].name
        its_id = original["action_ids"][original["actions"].index(name)]
        body = copy.deepcopy(
            next(a for a in self._editor.json["actions"] if a["id"] == its_id)["primitives"]
        )
        values = [
            bits_of(self._lookup, f.shift, f.width) for f in self._answers.arguments[action_id]
        ]
        operands = [item for each in bmv2_json.objects_in(body) for item in _listed_operands(each)]
        for item in [
            each
            for each in bmv2_json.objects_in(body)
            if each.get("type") in ("runtime_data", "local")
        ]:
            value = values[item["value"]]
            item.update(argument(value) if any(item is each for each in operands) else value)
        return self._step(f"run_{action_id:x}", body, bmv2_json.after(original, name, HIT))

    def _is_in_packet(self, field: FieldName) -> bool:
        headers = self._context.headers
        return field in headers.widths and field[0] not in headers.metadata


def _listed_operands(item: Json) -> list[Json]:
    """Those of a statement, as opposed to those inside an expression."""
    return item.get("value" if item.get("type") == "parameters_vector" else "parameters") or []
