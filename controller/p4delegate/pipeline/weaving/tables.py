"""Makes one table delegable."""

import copy
from typing import Any

from finsy.proto import p4i

from p4delegate.model.order import DIRECTORY_SIZE, LAYERS, Lookup
from p4delegate.pipeline.analysis.detours import Detour
from p4delegate.pipeline.answers import CHOICE_BITS, Answers
from p4delegate.pipeline.marker import GUEST, SCOPE_BITS
from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import HIT, VALID, FieldName, Json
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
    either,
    is_valid,
    joined,
    parameter,
    set_valid,
    split,
)
from p4delegate.pipeline.weaving.telemetry import Telemetry

AGGREGATE_PARAMETERS = {"delegation": 24, "layer_bit": LAYERS, "hops": 3, "route": 63}
_HIT_PHASE = 1
_LEAST_CHOICES = 1024
_Kind = p4i.MatchField


class WovenLookup:
    """The nodes around one table.

    before    table → the program goes on

    after     directory → table ─ the program's action ─────────────────────→ the program goes on
                            ├─ an aggregation rule, or a miss in a region ──→ suspend
                            ├─ a guest's hit or miss ───────────────────────→ reply
                            └─ a shortcut to it, or any other miss → default ─→ the program goes on

    A ternary table has no directory. One with prefixes is applied again for its second tier.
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
        self._table = bmv2_json.nodes_of(editor.ingress)[self._name]
        self._info = next(t for t in editor.p4info.tables if t.preamble.id == detour.table.id)
        self._answers = Answers(detour.table)
        self._lookup = editor.variable("lookup", 8 * detour.lookup_bytes)
        self._passed = editor.variable(f"passed_{number}", SCOPE_BITS)
        self._stop = editor.variable(f"stop_{number}", LAYERS)
        is_staged = detour.lookup.has_directory
        self._scope = editor.variable(f"scope_{number}", SCOPE_BITS) if is_staged else self._passed
        self._first = self._helper("directory") if is_staged else self._name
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
        original = copy.deepcopy(self._table)
        self._step("count", self._telemetry.lookup(self.number), self._first)
        fallback = self._add_fallback(original)
        suspend, reply = self._suspend(), self._reply()
        self._extend_the_table(original, fallback, suspend, reply)
        return {
            "attach": self._attach(),
            "look_up": self._look_up(),
            "detach": self._detach(),
            "resume": self._resume(original, fallback),
        }

    def _helper(self, kind: str) -> str:
        return f"{self._editor.prefix}{kind}.{self._name}"

    def _step(self, name: str, body: list[Any], then: str | None) -> str:
        return self._editor.step(f"{name}_{self.number}", body, then)

    def _branch(self, name: str, condition: Json, if_true: str | None, if_false: str | None) -> str:
        return self._editor.branch(f"if_{name}_{self.number}", condition, if_true, if_false)

    def _add_helper(self, kind: str, table: Json) -> p4i.Table:
        table |= {"name": self._helper(kind), "with_counters": False, "support_timeout": False}
        self._editor.add(self._editor.ingress, "tables", table)
        alias = f"{self._editor.prefix}{kind}_{self._info.preamble.alias or self._name}"
        return self._editor.publish_table(table, alias)

    def _add_fallback(self, original: Json) -> str:
        """The table that keeps the default action; or the action profile, keyed by a choice."""
        table = copy.deepcopy(original) | {"key": [], "match_type": "exact", "max_size": 1}
        profiles = [
            p for p in self._editor.p4info.action_profiles if self._info.preamble.id in p.table_ids
        ]
        if self.detour.table.profile_id:
            table["key"] = [_key("choice", self._choice, "exact")]
            table["max_size"] = max([_LEAST_CHOICES, *(2 * each.size for each in profiles)])
        info = self._add_helper("default", table)
        for name in "action_refs", "const_default_action_id", "implementation_id":
            _move(self._info, info, name)
        if self._info.HasField("initial_default_action"):
            _move(self._info, info, "initial_default_action")
        for profile in profiles:
            profile.table_ids[list(profile.table_ids).index(self._info.preamble.id)] = (
                info.preamble.id
            )
        if table["key"]:
            info.match_fields.add(id=1, name="choice", bitwidth=CHOICE_BITS, match_type=_Kind.EXACT)
        else:
            self._info.action_refs.extend(info.action_refs)
        return self._helper("default")

    @property
    def _choice(self) -> FieldName:
        return self._editor.variable(f"choice_{self.number}", CHOICE_BITS)

    def _extend_the_table(self, original: Json, fallback: str, suspend: str, reply: str) -> None:
        editor, table, lookup = self._editor, self._table, self.detour.lookup
        following = {name: bmv2_json.after(original, name, HIT) for name in original["actions"]}
        if has_profile := bool(self.detour.table.profile_id):
            following = {}
            table |= {"type": "simple", "actions": [], "action_ids": []}
            del table["action_profile"]
        table |= {"next_tables": following, "base_default_next": None}

        is_guest = is_valid(self._skeleton.marker)
        record = [
            assign(self._lookup, parameter(0)),
            assign((self._skeleton.marker, "phase"), _HIT_PHASE),
        ]
        record += [assign(self._choice, parameter(0))] if has_profile else []
        recorded = self._branch("chosen", is_guest, reply, fallback) if has_profile else reply
        action = editor.action(f"record_{self.number}", record, {"answer": self._answers.width})
        self._offer(table, self._info, action, recorded)

        self._offer(table, self._info, editor.action("take_default", []), fallback)
        missed = fallback
        if lookup is Lookup.PREFIX:
            again = self._step("second_tier", [assign(self._scope, 1)], self._name)
            missed = self._branch("first_tier", binary(self._scope, "==", 0), again, missed)
        if lookup.has_directory:
            missed = self._branch("delegated", binary(self._stop, "!=", 0), suspend, missed)
            self._add_directory()
        else:
            self._offer(table, self._info, self._aggregate(), suspend)
        self._set_miss(table, self._info, self._branch("guest", is_guest, reply, missed))

        kind = "ternary" if lookup.has_priorities else "exact"
        self._add_key(table, self._info, "scope", self._scope, kind)
        if not self.detour.table.has_counter:
            counter = {"name": self._helper("counter"), "is_direct": True, "binding": self._name}
            editor.add(editor.json, "counter_arrays", counter)
            editor.publish_counter(self._helper("counter"), self._info)
        table["with_counters"] = True

    def _add_directory(self) -> None:
        pairs = zip(self._info.match_fields, self.detour.key.values(), strict=True)
        key = [_key(info.name, field, "ternary") for info, (field, _) in pairs]
        table: Json = {"key": key, "match_type": "ternary", "type": "simple"}
        table |= {"max_size": DIRECTORY_SIZE, "actions": [], "action_ids": [], "next_tables": {}}
        info = self._add_helper("directory", table | {"base_default_next": self._name})
        table = self._editor.ingress["tables"][-1]
        for each in self._info.match_fields:
            info.match_fields.add(
                id=each.id, name=each.name, bitwidth=each.bitwidth, match_type=_Kind.TERNARY
            )
        self._add_key(table, info, "scope", self._passed, "ternary")
        self._offer(table, info, self._aggregate(), self._name)
        self._set_miss(table, info, self._name)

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

    def _offer(self, table: Json, info: p4i.Table, action: Json, then: str) -> None:
        table["actions"].append(action["name"])
        table["action_ids"].append(action["id"])
        table["next_tables"][action["name"]] = then
        info.action_refs.append(self._editor.publish_action(action))

    def _set_miss(self, table: Json, info: p4i.Table, then: str) -> None:
        self._offer(table, info, action := self._editor.action("miss", []), then)
        constant = {"action_const": True, "action_data": [], "action_entry_const": True}
        table["default_entry"] = {"action_id": action["id"], **constant}
        info.action_refs[-1].scope = p4i.ActionRef.DEFAULT_ONLY
        info.const_default_action_id = info.action_refs[-1].id

    def _add_key(
        self, table: Json, info: p4i.Table, name: str, field: FieldName, kind: str
    ) -> None:
        name, number = self._editor.prefix + name, 1 + max(each.id for each in info.match_fields)
        table["key"].append(_key(name, field, kind))
        info.match_fields.add(id=number, name=name, bitwidth=SCOPE_BITS, match_type=kind.upper())

    def _suspend(self) -> str:
        """The key travels as the table sees it: a field of an invalid header reads as 0."""
        key = [
            (either(is_valid(f[0]), f, 0) if self._is_in_packet(f) else f, width)
            for f, width in self.detour.key.values()
        ]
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
        signed = self._context.signed
        parts = [Bits(field, width, field in signed) for field, width in self.detour.key.values()]
        for field, value in split((self.headers[0], "value"), parts):
            statements = [set_valid(field[0])] if self._is_in_packet(field) else []
            statements += [] if field[1] == VALID else [assign(field, value)]
            body += [When(value, statements)] if self._is_in_packet(field) else statements
        return self._step("look_up", body, self._name)

    def _reply(self) -> str:
        borrowed = {field[0] for field, _ in self.detour.key.values() if self._is_in_packet(field)}
        body = [assign((self.headers[0], "value"), self._lookup)]
        body += [set_valid(header, to=False) for header in sorted(borrowed)]
        return self._step("reply", body, self._skeleton.after("look_up"))

    def _detach(self) -> str:
        body = []
        for header, value in zip(self.headers, (self._lookup, self._context.field), strict=False):
            body += [assign(value, (header, "value")), set_valid(header, to=False)]
        return self._step("detach", body, None)

    def _resume(self, original: Json, fallback: str) -> str:
        """After a miss the lookup goes on behind the layer; after a hit, the answer runs."""
        answered: str | None = None
        if self.detour.table.profile_id:
            answered = self._step("choose", [assign(self._choice, self._lookup)], fallback)
        else:
            index = bits_of(self._lookup, 0, self._answers.index.width)
            for n, action_id in enumerate(self._answers.arguments):
                run = self._run_answer(original, action_id)
                answered = (
                    self._branch(f"answer_{n}", binary(index, "==", n), run, answered) if n else run
                )
        is_hit = binary(self._skeleton.field("phase"), "==", _HIT_PHASE)
        body = [
            assign(self._passed, self._skeleton.field("passed")),
            *self._context.restoring(self.detour),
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
        return field[0] not in self._context.metadata


def _listed_operands(item: Json) -> list[Json]:
    """Those of a statement, as opposed to those inside an expression."""
    operands: list[Json] = (
        item["value"] if item.get("type") == "parameters_vector" else item.get("parameters", [])
    )
    return operands


def _key(name: str, field: FieldName, kind: str) -> Json:
    return {"match_type": kind, "name": name, "target": list(field), "mask": None}


def _move(source: p4i.Table, target: p4i.Table, name: str) -> None:
    target.MergeFrom(p4i.Table(**{name: getattr(source, name)}))
    source.ClearField(name)  # type: ignore[arg-type]
