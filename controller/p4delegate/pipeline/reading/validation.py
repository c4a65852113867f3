"""Checks a program before any switch sees it: BMv2 aborts on many a malformed JSON."""

import contextlib
import graphlib
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any

from finsy.proto import p4i

from p4delegate.errors import InputError
from p4delegate.pipeline.reading import bmv2_json, primitives
from p4delegate.pipeline.reading.bmv2_json import HIT, MISS, Json
from p4delegate.pipeline.reading.compiled import Compiled
from p4delegate.pipeline.reading.json_shape import check_shape
from p4delegate.pipeline.reading.leftovers import drop_dead_objects, restore_unused_parameters
from p4delegate.pipeline.reading.model import STANDARD

_NAMED_OPERANDS = {
    "counter_array": "counter_arrays",
    "meter_array": "meter_arrays",
    "register_array": "register_arrays",
    "calculation": "calculations",
    "parse_vset": "parse_vsets",
}
_KNOWN_BY_ID = "field_lists", "learn_lists", "checksums"
_SECTIONS = (
    *("header_types", "headers", "header_stacks", "header_unions", "header_union_stacks"),
    *(*_KNOWN_BY_ID, *_NAMED_OPERANDS.values()),
)
_KINDS = {"valid": "exact", "optional": "ternary"}  # which p4c may write either way
_TABLE_KINDS = "exact", "lpm", "ternary", "range"
_Malformed = LookupError, TypeError, ValueError, AttributeError


def validate(compiled: Compiled) -> list[str]:
    """Raises `InputError` with the place and the cause. Names the dead objects that it drops."""
    with _at("the program"):
        _check_architecture(compiled)
    check_shape(compiled.json)
    check = _Check(compiled.json)
    check.all_of_the_json()
    dead = drop_dead_objects(compiled)
    restore_unused_parameters(compiled)
    check.agreement_with(compiled.p4info)
    return dead


def hand_adopted_table(p4info: p4i.P4Info) -> p4i.Table | None:
    """Returns the table of a program that was written around the former include file detour.p4."""
    misses = {each.preamble.id for each in p4info.actions if each.preamble.name == "detour_miss"}
    names = {each.preamble.name for each in p4info.tables}
    tables = (each for each in p4info.tables if each.const_default_action_id in misses)
    return next((each for each in tables if f"{each.preamble.name}_default" in names), None)


@contextlib.contextmanager
def refusing_odd_shapes(what: str) -> Iterator[None]:
    """For code that walks a user's JSON, in which any part may be of any type."""
    try:
        yield
    except _Malformed as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else f"{what} is malformed"
        raise InputError(cause) from error


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        with refusing_odd_shapes("it"):
            yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise InputError(otherwise)


def _known(name: Any, names: Container[Any], kind: str) -> None:
    _require(name in names, f"there is no {kind} {name}")


def _unique(values: Iterable[Any], what: str) -> None:
    for value, count in Counter(values).items():
        _require(count == 1, f"{what} {value} appears twice")


def _check_architecture(compiled: Compiled) -> None:
    architecture, program = compiled.p4info.pkg_info.arch, compiled.json
    _require(architecture in ("", "v1model"), f"it is for {architecture}, not for v1model")
    for section, names in {
        "parsers": ["parser"],
        "pipelines": ["egress", "ingress"],
        "deparsers": ["deparser"],
    }.items():
        found = sorted(each["name"] for each in program[section])
        _require(found == names, f"it is not for v1model: its {section} are {found}")
    _known(STANDARD, [each["name"] for each in program["headers"]], "v1model header")
    _require(program["__meta__"]["version"][0] == 2, "its JSON is not of version 2")
    _require(not program.get("extern_instances"), "it has externs that v1model lacks")


class _Check:
    def __init__(self, program: Json) -> None:
        self._program = program
        self._names: dict[str, set[str]] = {}
        for section in _SECTIONS:
            with _at(section):
                items = program.setdefault(section, [])
                if section not in _KNOWN_BY_ID:
                    _unique((each["name"] for each in items), "the name")
                _unique((each["id"] + 0 for each in items), "the id")
                self._names[section] = {each["name"] for each in items}
        with _at("headers"):
            ids = sorted(each["id"] for each in program["headers"])
            _require(ids == list(range(len(ids))), "their ids must count up from 0")
            self._headers = bmv2_json.headers_of(program)
        with _at("actions"):
            _unique((each["id"] + 0 for each in program["actions"]), "the id")
            self._actions = {each["id"]: each for each in program["actions"]}
        self._tables: dict[str, Json] = {}

    def all_of_the_json(self) -> None:
        program = self._program
        for name in self._names["headers"]:
            with _at(f"header {name}"):
                self._header(name)
        for section in "field_lists", "learn_lists", "calculations", "checksums":
            with _at(section):
                self._operands(program[section])
        with _at("field_aliases"):
            for _, field in program.get("field_aliases", ()):
                _known(tuple(field), self._headers.widths, "field")
        with _at("checksums"):
            for checksum in program["checksums"]:
                _known(tuple(checksum["target"]), self._headers.widths, "field")
                _known(checksum["calculation"], self._names["calculations"], "calculation")
        for action in program["actions"]:
            with _at(f"action {action.get('name')}"):
                self._action(action)
        with _at("the parser"):
            self._parser(program["parsers"][0])
        with _at("the deparser"):
            for name in program["deparsers"][0]["order"]:
                _known(name, self._names["headers"], "header")
        for control in program["pipelines"]:
            with _at(control["name"]):
                self._control(control)
        with _at("direct counters and meters"):
            for each in program["counter_arrays"] + program["meter_arrays"]:
                if each.get("is_direct") and "binding" in each:
                    _known(each["binding"], self._tables, "table")
            for meter in (each for each in program["meter_arrays"] if each.get("is_direct")):
                _known(tuple(meter["result_target"]), self._headers.widths, "field")
                is_as_large = meter["size"] == self._tables[meter["binding"]]["max_size"]
                _require(is_as_large, f"{meter['name']} and its table differ in size")

    def agreement_with(self, p4info: p4i.P4Info) -> None:
        program, declared = self._program, {a.preamble.id: a for a in p4info.actions}
        profiles = {p["name"] for c in program["pipelines"] for p in c.get("action_profiles", ())}
        kinds: list[tuple[Sequence[Any], Container[str], str]] = [
            (p4info.tables, self._tables, "table"),
            ([*p4info.counters, *p4info.direct_counters], self._names["counter_arrays"], "counter"),
            ([*p4info.meters, *p4info.direct_meters], self._names["meter_arrays"], "meter"),
            (p4info.action_profiles, profiles, "action profile"),
            (p4info.digests, self._names["learn_lists"], "digest"),
        ]
        with _at("the P4Info and the JSON disagree"):
            for items, names, kind in kinds:
                _unique((item.preamble.id for item in items), "the id")
                for item in items:
                    _require(
                        item.preamble.name in names, f"the JSON has no {kind} {item.preamble.name}"
                    )
            for table in p4info.tables:
                with _at(f"table {table.preamble.name}"):
                    self._same_key(table, self._tables[table.preamble.name])
                    for reference in table.action_refs:
                        _known(reference.id, declared, "action with the id")
                        self._same_action(declared[reference.id], self._tables[table.preamble.name])

    def _header(self, name: str) -> None:
        widths = [self._headers.widths[field] for field in self._headers.fields(name)[1:]]
        _require(all(width is None or width >= 0 for width in widths), "a width is negative")
        is_whole = sum(width or 0 for width in widths) % 8 == 0
        _require(is_whole or name in self._headers.metadata, "it is not made of whole bytes")

    def _operands(self, tree: Any, parameters: int = 0) -> None:
        for item in bmv2_json.objects_in(tree):
            kind, value = item.get("type"), item.get("value")
            if "right" in item:
                _known(item["op"], primitives.OPERATORS, "operator")
            elif kind == "field":
                _known(tuple(item["value"]), self._headers.widths, "field")
            elif kind in primitives.HEADER_OPERANDS:
                self._headers.fields(item["value"])
            elif kind in _NAMED_OPERANDS:
                _known(value, self._names[_NAMED_OPERANDS[kind]], kind)
            elif kind in ("runtime_data", "local"):
                _known(value, range(parameters), "parameter")
            elif kind == "hexstr":
                int(item["value"], 16)

    def _action(self, action: Json) -> None:
        _require(all(p["bitwidth"] >= 0 for p in action["runtime_data"]), "a width is negative")
        _require(isinstance(action["name"], str), "it needs a name")
        for primitive in action["primitives"]:
            self._primitive(primitive)
        self._operands(action["primitives"], len(action["runtime_data"]))

    def _primitive(self, primitive: Json) -> None:
        op, given = primitive["op"], primitive["parameters"]
        _known(op, primitives.OPERANDS, "v1model primitive")
        wanted = primitives.OPERANDS[op]
        _require(len(given) == len(wanted), f"{op} takes {len(wanted)} operands")
        if op in primitives.WITH_A_FIELD_LIST:
            lists = [each["id"] for each in self._program["field_lists"]]
            _known(int(given[-1]["value"], 16), [0, *lists], "field list")
        for letter, operand in zip(wanted, given, strict=True):
            is_header = operand["type"] in primitives.HEADER_OPERANDS
            fits = is_header == (letter in "hH") and (letter != "V" or operand["type"] != "hexstr")
            _require(
                fits or operand["type"] == "expression", f"{op} cannot take a {operand['type']}"
            )

    def _parser(self, parser: Json) -> None:
        states = [state["name"] for state in parser["parse_states"]]
        _unique(states, "the state")
        _known(parser["init_state"], states, "state")
        for state in parser["parse_states"]:
            with _at(state["name"]):
                for operation in state["parser_ops"]:
                    _known(operation["op"], primitives.PARSER_OPERATIONS, "operation")
                    _require(operation["parameters"], f"{operation['op']} has no operand")
                    if operation["op"] == "primitive":
                        self._primitive(operation["parameters"][0])
                self._operands([state["parser_ops"], state["transition_key"]])
                for transition in state["transitions"]:
                    is_last = "default" in (transition.get("type"), transition.get("value"))
                    has_case = transition.get("value") and state["transition_key"]
                    _require(is_last or has_case, "a transition lacks its key or its value")
                    _known(transition["next_state"], [*states, None], "state")

    def _control(self, control: Json) -> None:
        kinds = [control.setdefault(kind, []) for kind in bmv2_json.NODE_KINDS]
        _unique([*self._tables, *(node["name"] for nodes in kinds for node in nodes)], "the node")
        for nodes in kinds:
            _unique((node["id"] + 0 for node in nodes), "the id")
        graph = {name: bmv2_json.successors(n) for name, n in bmv2_json.nodes_of(control).items()}
        for name in {control["init_table"]}.union(*graph.values()) - {None}:
            _known(name, graph, "node")
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as cycle:
            raise InputError(f"it goes round for ever at {cycle.args[1][0]}") from None
        for branch in control["conditionals"]:
            _require(
                {"true_next", "false_next", "expression"} <= {*branch},
                f"{branch['name']} is incomplete",
            )
        self._operands([control["conditionals"], control.setdefault("action_profiles", [])])
        for call in control["action_calls"]:
            _known(call["action_id"], self._actions, "action with the id")
        for table in control["tables"]:
            with _at(f"table {table['name']}"):
                self._table(table, [profile["name"] for profile in control["action_profiles"]])

    def _table(self, table: Json, profiles: list[str]) -> None:
        self._tables[table["name"]] = table
        _known(table["match_type"], _TABLE_KINDS, "kind of table")
        _require(table["max_size"] >= 0, "its size is negative")
        if table["type"] != "simple":
            _known(table["action_profile"], profiles, "action profile")
        if table.get("direct_meters"):
            _known(table["direct_meters"], self._names["meter_arrays"], "meter")
        for key in table["key"]:
            _known(bmv2_json.key_field(key), self._headers.widths, "field")
            kind = _KINDS.get(key["match_type"], key["match_type"])
            _known(kind, _TABLE_KINDS, "match kind")
            fits = _TABLE_KINDS.index(kind) <= _TABLE_KINDS.index(table["match_type"])
            _require(fits, f"a table of kind {table['match_type']} has no {kind} field")
        for action_id, name in zip(table["action_ids"], table["actions"], strict=True):
            _known(action_id, self._actions, "action with the id")
            _require(self._actions[action_id]["name"] == name, f"action {action_id} is not {name}")
            for outcome in HIT, MISS:
                bmv2_json.after(table, name, outcome)
        calls = [entry["action_entry"] for entry in table.get("entries", ())]
        for call in [*calls, table["default_entry"]] if "default_entry" in table else calls:
            _known(call["action_id"], table["action_ids"], "action with the id")
            wanted = self._actions[call["action_id"]]["runtime_data"]
            _require(
                len([int(text, 16) for text in call["action_data"]]) == len(wanted),
                "an entry has the wrong arguments",
            )
        for entry in table.get("entries", ()):
            _require(len(entry["match_key"]) == len(table["key"]), "an entry has the wrong key")

    def _same_key(self, table: p4i.Table, spec: Json) -> None:
        _unique((field.id for field in table.match_fields), "the field id")
        _require(len(table.match_fields) == len(spec["key"]), "they give it different keys")
        has_profile = spec["type"] != "simple"
        _require(
            bool(table.implementation_id) == has_profile, "only one gives it an action profile"
        )
        for field, key in zip(table.match_fields, spec["key"], strict=True):
            kinds = p4i.MatchField.MatchType.Name(field.match_type).lower(), key["match_type"]
            _require(
                len({_KINDS.get(k, k) for k in kinds}) == 1,
                f"{field.name} is {kinds[0]} in one, and {kinds[1]} in the other",
            )
            width = self._headers.widths[bmv2_json.key_field(key)]
            fits = key.get("mask") or _same_bytes(field, width)
            _require(
                fits, f"{field.name} has {field.bitwidth} bits in one, and {width} in the other"
            )

    def _same_action(self, action: p4i.Action, table: Json) -> None:
        name = action.preamble.name
        _require(name in table["actions"], f"in the JSON it has no action {name}")
        parameters = self._actions[table["action_ids"][table["actions"].index(name)]][
            "runtime_data"
        ]
        fits = len(parameters) == len(action.params) and all(
            _same_bytes(ours, theirs["bitwidth"])
            for ours, theirs in zip(action.params, parameters, strict=False)
        )
        _require(fits, f"they give {name} different parameters")


def _same_bytes(declared: p4i.MatchField | p4i.Action.Param, json_bits: int | None) -> bool:
    """A named type may be translated: to another width, or to a string, which has none."""
    if declared.type_name.name or not declared.bitwidth or json_bits is None:
        return True
    return (declared.bitwidth + 7) // 8 == (json_bits + 7) // 8
