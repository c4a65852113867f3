"""Finds the keys that packets can have at a table, by following the program's parser.

Each way through the parser leaves some fields of a key fixed: those that it has branched on, and
those that it never set, which are 0. The result errs on one side only. A field that an action may
change, or that the parser computes, may have any value, and a branch is taken to be open even if
an earlier one hides it. So a rule that meets no way's keys surely matches no packet.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.model.match import EVERYTHING, Match
from p4delegate.p4runtime.schema import TableSchema, table_schemas
from p4delegate.pipeline.built_in_frames import is_built_in
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.compiled import Compiled
from p4delegate.pipeline.reading.model import STANDARD, VALID, Control, FieldName, ProgramModel
from p4delegate.pipeline.reading.modelling import model_of
from p4delegate.pipeline.reading.validation import validate

_SET_BY_THE_SWITCH = STANDARD, "intrinsic_metadata", "queueing_metadata"
_MOST_STEPS = 20_000  # a fraction of a second; a parser with more ways may give any key


class KeyKind(NamedTuple):
    """The keys that one way through the parser can give."""

    keys: Match
    unset_bits: int = 0
    """The bits of the key that this way does not read from the packet."""


class PossibleKeys:
    """The kinds of key of each table of a program."""

    def __init__(self, config: p4r.ForwardingPipelineConfig) -> None:
        """Without the device config, only the built-in program's keys are known."""
        self.tables = table_schemas(config.p4info)
        if not config.p4_device_config and any(is_built_in(t.layout) for t in self.tables.values()):
            built_in = Program.built_in()
            config = built_in.source if built_in.p4info.actions == config.p4info.actions else config
        self._config = config

    def kinds(self, table: TableSchema) -> list[KeyKind]:
        """Returns kinds of key that include every key that a packet can have at the table."""
        if not self._config.p4_device_config:
            return [KeyKind(EVERYTHING)]
        parser, model = self._program
        for control in model.ingress, model.egress:
            if table.name in control.nodes:
                return _Search(parser, model, control, table).kinds()
        return [KeyKind(EVERYTHING)]

    @functools.cached_property
    def _program(self) -> tuple[Json, ProgramModel]:
        compiled = Compiled.of(self._config)
        validate(compiled)
        return compiled.json["parsers"][0], model_of(compiled.json)


class _Way(NamedTuple):
    """What is known at some point of the parser. A field that is not in `values` is unset."""

    values: dict[FieldName, FieldName | int | None]
    """A field holds a constant, or what was extracted into a field, or with None, anything."""
    tests: dict[FieldName, Match]
    """What the branches so far have found out about the extracted fields."""


class _Search:
    """Follows the parser for the fields of one table's key."""

    def __init__(
        self, parser: Json, model: ProgramModel, control: Control, table: TableSchema
    ) -> None:
        self._states = {state["name"]: state for state in parser["parse_states"]}
        self._model = model
        self._table = table
        self._key = control.nodes[table.name].key
        self._changed = _changed_unseen(model)
        self._valid = {(header, VALID) for header in _valid_at(control, table.name)} - self._changed
        self._followed = {each.field for each in self._key} | self._valid
        copies = [
            (target, source)
            for state in model.parser.values()
            for statement in state.statements
            for target, source in statement.copies.items()
            if isinstance(source, tuple)
        ]
        while more := {s for target, s in copies if target in self._followed} - self._followed:
            self._followed |= more

    def kinds(self) -> list[KeyKind]:
        """Returns a kind for each way that ends, and for each packet that ends too early."""
        found: dict[KeyKind, None] = {}
        seen = set()
        pending: list[tuple[str | None, _Way]] = [(self._model.start, _Way({}, {}))]
        while pending:
            name, way = pending.pop()
            step = name, frozenset(way.values.items()), frozenset(way.tests.items())
            if step in seen:
                continue
            seen.add(step)
            if len(seen) > _MOST_STEPS or len(self._key) != len(self._table.fields):
                return [KeyKind(EVERYTHING)]
            if name is None:
                if all(way.values.get(bit, 0) != 0 for bit in self._valid):
                    found[self._kind(way)] = None
                continue
            for operation in self._states[name]["parser_ops"]:
                if operation["op"] not in ("set", "primitive"):  # it may end the parsing
                    pending.append((None, way))
                way = self._after(operation, way)
            pending.append((None, way))  # no branch fits
            pending += self._branches(self._states[name], way)
        return list(found)

    def _after(self, operation: Json, way: _Way) -> _Way:
        values = dict(way.values)
        tests = dict(way.tests)
        if operation["op"] == "primitive":
            operation = operation["parameters"][0]
        operands = operation["parameters"]
        if operation["op"].startswith("extract") and operands[0]["type"] == "regular":
            fields = self._followed.intersection(self._model.headers.fields(operands[0]["value"]))
            for field, value in way.values.items():
                if value in fields:  # a copy from when this header was extracted before
                    values[field] = None
            for field in fields:
                values[field] = 1 if field[1] == VALID else field
                tests.pop(field, None)
        elif operation["op"] in ("set", "assign") and operands[0]["type"] == "field":
            target = _field(operands[0])
            if target in self._followed:
                values[target] = self._value_of(operands[1], target, way)
        elif operation["op"] == "remove_header" and operands[0]["type"] == "header":
            values.pop((operands[0]["value"], VALID), None)
        return _Way(values, tests)

    def _value_of(self, operand: Json, target: FieldName, way: _Way) -> FieldName | int | None:
        widths = self._model.headers.widths
        if operand["type"] == "hexstr":
            return int(operand["value"], 16) % (1 << (widths[target] or 0))
        if operand["type"] != "field" or widths[_field(operand)] != widths[target]:
            return None
        return None if _field(operand) in self._changed else way.values.get(_field(operand), 0)

    def _branches(self, state: Json, way: _Way) -> Iterator[tuple[str | None, _Way]]:
        is_plain = all(each["type"] == "field" for each in state["transition_key"])
        for branch in state["transitions"]:
            if not is_plain or not str(branch.get("value")).startswith("0x"):
                yield branch["next_state"], way
            elif narrowed := self._narrowed(way, state["transition_key"], branch):
                yield branch["next_state"], narrowed

    def _narrowed(self, way: _Way, key: list[Json], branch: Json) -> _Way | None:
        """Returns what is known once the branch is taken, or None if it cannot be."""
        value = int(branch["value"], 16)
        mask = int(branch["mask"], 16) if branch.get("mask") else -1
        tests = dict(way.tests)
        for field in map(_field, reversed(key)):
            width = self._model.headers.widths[field] or 0
            own_mask = mask & (1 << width) - 1
            wanted = Match(value & own_mask, own_mask)
            if isinstance(source := way.values.get(field), tuple) and field not in self._changed:
                known = tests.get(source, EVERYTHING)
                if not known.overlaps(wanted):
                    return None
                tests[source] = Match(known.value | wanted.value, known.mask | wanted.mask)
            padded_width = (width + 7) // 8 * 8  # each field of a branch's key has whole bytes
            value >>= padded_width
            mask >>= padded_width
        return _Way(way.values, tests)

    def _kind(self, way: _Way) -> KeyKind:
        known = []
        unset_bits = 0
        for field, part in zip(self._table.layout, self._key, strict=True):
            is_whole = part.mask is None and self._model.headers.widths[part.field] == field.width
            value = way.values.get(part.field, 0)
            if not is_whole or part.field in self._changed or value is None:
                continue
            if isinstance(value, int):
                known.append(field.matching(value))
            else:
                known.append(field.matching(*way.tests.get(value, EVERYTHING)))
            if value == 0:
                unset_bits |= field.matching(0).mask
        keys = Match(sum(each.value for each in known), sum(each.mask for each in known))
        return KeyKind(keys, unset_bits)


def _field(operand: Json) -> FieldName:
    header, name = operand["value"]
    return header, name


def _changed_unseen(model: ProgramModel) -> set[FieldName]:
    """Returns the fields that may get a value in some way that the search does not follow."""
    headers = model.headers
    changed = {*model.preserved, *model.cloned}
    for name in *headers.members, *(headers.layouts.keys() & _SET_BY_THE_SWITCH):
        changed.update(headers.fields(name))
    for state in model.parser.values():
        for statement in state.statements:
            if statement.op not in ("assign", "remove_header"):
                changed |= statement.writes
    for control in model.ingress, model.egress:
        for node in control.nodes.values():
            for outcome in node.outcomes:
                changed.update(*(statement.writes for statement in outcome.statements))
    return changed


def _valid_at(control: Control, table: str) -> frozenset[str]:
    """Returns the headers that conditions have found valid on every way to the table."""
    valid: dict[str | None, frozenset[str]] = {control.first: frozenset()}
    for name, node in control.nodes.items():
        if name in valid:
            for outcome in node.outcomes:
                found = valid[name] | outcome.valid
                valid[outcome.then] = valid.get(outcome.then, found) & found
    return valid.get(table, frozenset())
