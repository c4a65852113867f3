"""Builds the typed model of a program from BMv2's JSON, which has been validated."""

import graphlib
from collections.abc import Iterable, Iterator
from typing import Any

from p4delegate.pipeline.reading import bmv2_json, primitives
from p4delegate.pipeline.reading.bmv2_json import HIT, MISS, Json
from p4delegate.pipeline.reading.model import (
    STANDARD,
    VALID,
    Control,
    FieldName,
    Fields,
    Key,
    Node,
    Outcome,
    ParserState,
    ProgramModel,
    Source,
    Statement,
)

_ASSIGNING = "assign", "modify_field"
_OVERWRITING = *_ASSIGNING, "modify_field_with_hash_based_offset"
_UPDATING = "add_to_field", "subtract_from_field", "push", "pop"
_DECISION = Fields([(STANDARD, "egress_spec"), (STANDARD, "mcast_grp")])


def model_of(program: Json) -> ProgramModel:
    reader, parser = _Reader(program), program["parsers"][0]
    return ProgramModel(
        reader.headers,
        parser["init_state"],
        {each["name"]: reader.state(each) for each in parser["parse_states"]},
        reader.control(bmv2_json.control(program, "ingress")),
        reader.control(bmv2_json.control(program, "egress")),
        reader.read_by_the_switch(),
        reader.in_lists_of("resubmit", "recirculate"),
        reader.in_lists_of("clone_ingress_pkt_to_egress"),
    )


class _Reader:
    def __init__(self, program: Json) -> None:
        self.headers, self._program = bmv2_json.headers_of(program), program
        self._calculations = {each["name"]: each["input"] for each in program["calculations"]}
        self._meters = {each["name"]: each for each in program["meter_arrays"]}
        self._actions = {a["id"]: self._statements(a["primitives"]) for a in program["actions"]}

    def state(self, spec: Json) -> ParserState:
        calls, extracts = [], set[str]()
        for operation in spec["parser_ops"]:
            op, first = operation["op"], operation["parameters"][0]
            if op in ("primitive", "set"):
                calls.append(first if op == "primitive" else operation | {"op": "assign"})
            elif op.startswith("extract"):
                extracts.update(header for header, _ in self._mentioned_in(first))
        successors = frozenset(each["next_state"] for each in spec["transitions"])
        others = [each for each in spec["parser_ops"] if each["op"] not in ("primitive", "set")]
        reads = self._mentioned_in([others, spec["transition_key"]])
        return ParserState(frozenset(extracts), self._statements(calls), reads, successors)

    def control(self, spec: Json) -> Control:
        nodes = bmv2_json.nodes_of(spec)
        graph = {name: sorted(bmv2_json.successors(node)) for name, node in nodes.items()}
        in_order = reversed([*graphlib.TopologicalSorter(graph).static_order()])
        return Control(spec["init_table"], {n: self._node(nodes[n], spec) for n in in_order})

    def read_by_the_switch(self) -> Fields:
        program, deparser = self._program, self._program["deparsers"][0]
        checksums = program["checksums"]
        inputs = [self._calculations[each["calculation"]] for each in checksums]
        fields = self._mentioned_in([program["learn_lists"], checksums, inputs, deparser])
        fields |= {field for name in deparser["order"] for field in self.headers.fields(name)}
        fields |= {(each["target"][0], each["target"][1]) for each in checksums}
        return fields | self.in_lists_of(*primitives.WITH_A_FIELD_LIST)

    def in_lists_of(self, *ops: str) -> Fields:
        """The last operand of each of these primitives names a field list."""
        calls = (each for action in self._program["actions"] for each in action["primitives"])
        ids = {int(each["parameters"][-1]["value"], 16) for each in calls if each["op"] in ops}
        return self._mentioned_in([e for e in self._program["field_lists"] if e["id"] in ids])

    def _node(self, spec: Json, control: Json) -> Node:
        if "next_node" in spec:
            return Node(Fields(), (Outcome(self._actions[spec["action_id"]], spec["next_node"]),))
        if (condition := spec.get("expression")) is None:
            return self._table(spec, control["action_profiles"])
        sides = (True, spec["true_next"]), (False, spec["false_next"])
        outcomes = (Outcome((), then, _valid_if(condition, side)) for side, then in sides)
        return Node(self._mentioned_in(condition), tuple(outcomes))

    def _table(self, spec: Json, profiles: list[Json]) -> Node:
        key = tuple(
            Key(bmv2_json.key_field(each), int(each["mask"], 16) if each.get("mask") else None)
            for each in spec["key"]
        )
        reads = self._mentioned_in([p for p in profiles if p["name"] == spec.get("action_profile")])
        reads |= {each.field for each in key}
        reads |= {(header, VALID) for header, _ in reads}
        return Node(reads, tuple(self._outcomes(spec)), key, bool(spec.get("entries")))

    def _outcomes(self, table: Json) -> Iterator[Outcome]:
        metering: tuple[Statement, ...] = ()
        if meter := self._meters.get(table.get("direct_meters")):
            colour = Fields([(meter["result_target"][0], meter["result_target"][1])])
            metering = (Statement("execute_meter", Fields(), colour, Fields(), {}),)
        for number, name in zip(table["action_ids"], table["actions"], strict=True):
            for then in dict.fromkeys(bmv2_json.after(table, name, each) for each in (HIT, MISS)):
                yield Outcome(metering + self._actions[number], then)
        if "default_entry" not in table:
            yield Outcome((), table["next_tables"].get(MISS, table.get("base_default_next")))

    def _statements(self, calls: Iterable[Json]) -> tuple[Statement, ...]:
        statements, has_jumped = [], False
        for call in calls:
            statement = self._statement(call["op"], call["parameters"])
            statements.append(statement._replace(is_conditional=has_jumped))
            has_jumped |= call["op"].startswith("_jump")
        return tuple(statements)

    def _statement(self, op: str, operands: list[Json]) -> Statement:
        if op in ("drop", "mark_to_drop") and all(o["value"] == STANDARD for o in operands):
            return Statement(op, Fields(), _DECISION, _DECISION, {})
        reads = writes = overwrites = Fields()
        for letter, operand in zip(primitives.OPERANDS[op], operands, strict=True):
            fields = self._mentioned_in(operand)
            if op == "remove_header" and operand["type"] == "header":
                fields = Fields([(operand["value"], VALID)])
            if letter.isupper():
                writes |= fields
            # An expression that is written to picks an element of a stack, and reads its index.
            if letter.islower() or op in _UPDATING or operand["type"] == "expression":
                reads |= fields
            elif op in _OVERWRITING and operand["type"] == "field":
                overwrites = fields
        changed = [header for header, field in writes if field == VALID]
        writes |= {(rival, VALID) for each in changed for rival in self.headers.rivals(each)}
        if op == "add_header":  # which clears the fields only if the header was invalid
            reads |= {(header, VALID) for header in changed}
        registers = (each["value"] for each in operands if each["type"] == "register_array")
        copies = self._copies(op, operands)
        return Statement(op, reads, writes, overwrites, copies, register=next(registers, None))

    def _copies(self, op: str, operands: list[Json]) -> dict[FieldName, Source]:
        kinds, values = [o["type"] for o in operands], [o["value"] for o in operands]
        if op in _ASSIGNING and kinds == ["field", "hexstr"]:
            return {tuple(values[0]): int(values[1], 16)}
        if op in _ASSIGNING and kinds == ["field", "field"]:
            return {tuple(values[0]): tuple(values[1])}
        if "expression" in kinds:
            return {}
        if op == "add_header":
            return dict.fromkeys(self.headers.fields(values[0])[1:], 0)
        if primitives.OPERANDS[op] == "Hh":
            return dict(zip(*map(self.headers.fields, values), strict=False))
        if op in ("push", "pop") and kinds == ["header_stack", "hexstr"]:
            fields, depth = self.headers.fields(values[0]), len(self.headers.members[values[0]])
            places = min(depth, int(values[1], 16)) * len(fields) // depth
            start = -places if op == "push" else places  # what comes round is invalid
            return dict(zip(fields, fields[start:] + fields[:start], strict=True))
        return {}

    def _mentioned_in(self, tree: Any) -> Fields:
        found: set[FieldName] = set()
        for item in bmv2_json.objects_in(tree):
            kind, value = item.get("type"), item.get("value", "")
            if kind == "field":
                found.add((value[0], value[1]))
            elif kind in primitives.HEADER_OPERANDS:
                found.update(self.headers.fields(value))
            elif kind == "stack_field":
                found.update(self.headers.fields(value[0]))
            elif kind == "calculation":
                found |= self._mentioned_in(self._calculations[value])
        return Fields(found)


def _valid_if(condition: Json, truth: bool) -> frozenset[str]:
    """The headers that must be valid for it to come out so."""
    kind, value = condition["type"], condition["value"]
    if kind == "field":
        return frozenset([value[0]] * (truth and value[1] == VALID))
    if kind != "expression":
        return frozenset()
    if "op" not in value:
        return _valid_if(value, truth)
    op, left, right = value["op"], value.get("left"), value["right"]
    if op == "valid":
        return frozenset([right["value"]] if truth and right["type"] == "header" else [])
    if op in ("not", "d2b", "b2d"):
        return _valid_if(right, truth != (op == "not"))
    if op in ("and", "or"):
        a, b = _valid_if(left, truth), _valid_if(right, truth)
        return a | b if truth == (op == "and") else a & b
    if op in ("==", "!=") and right["type"] == "hexstr":
        return _valid_if(left, truth == ((op == "==") == (int(right["value"], 16) == 1)))
    return frozenset()
