"""The v1model architecture, as BMv2's simple_switch has it, around a translated program."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from p4delegate_testbed.switch import controls, parsing
from p4delegate_testbed.switch.expressions import DROP_PORT, Json, Translator, UnsupportedError
from p4delegate_testbed.switch.tables import CounterArray

_UNSUPPORTED_SECTIONS = (
    *("header_stacks", "header_unions", "header_union_stacks", "parse_vsets"),
    *("meter_arrays", "register_arrays", "learn_lists", "extern_instances"),
)
_RECIRCULATED, _REPLICATED = 4, 5  # values of instance_type
_MAX_PASSES = 64  # a program that recirculates for ever must not hang the switch

Node = Callable[[list[int]], Any]


class Replica(NamedTuple):
    port: int
    instance: int


class Pipeline:
    def __init__(self, program: Json) -> None:
        for section in _UNSUPPORTED_SECTIONS:
            for item in program.get(section, ()):
                raise UnsupportedError(f"{item['name']}, one of the program's {section}")
        translator = self._translator = Translator(program)
        specs = [table for control in program["pipelines"] for table in control["tables"]]
        self.table_specs = {spec["name"]: spec for spec in specs}
        self.tables = {spec["name"]: controls.make_table(spec, translator) for spec in specs}
        self.counters = {
            c["name"]: CounterArray(c.get("size", 0)) for c in program["counter_arrays"]
        }
        self.groups: dict[int, list[Replica]] = {}
        self._errors = dict(program["errors"])
        self._field_lists = {
            each["id"]: [translator.slot(field["value"]).at for field in each["elements"]]
            for each in program["field_lists"]
        }
        standard = translator.standard
        self._ingress_port, self._egress_port = standard("ingress_port"), standard("egress_port")
        self._egress_spec, self._group = standard("egress_spec"), standard("mcast_grp")
        self._instance_type, self._replica_id = standard("instance_type"), standard("egress_rid")
        self._packet_length, self._parser_error = (
            standard("packet_length"),
            standard("parser_error"),
        )

        source = [
            *parsing.parser_source(program, translator),
            parsing.verifier_source(program, translator),
            *controls.control_source(program, translator),
            parsing.deparser_source(program, translator),
        ]
        self._code: dict[str, Any] = {
            "peek": parsing.peek,
            "checksum16": parsing.checksum16,
            "ParserError": parsing.ParserError,
            "tables": list(self.tables.values()),
            "counters": list(self.counters.values()),
        }
        exec(compile("\n".join(source), "<P4 program>", "exec"), self._code)

    def process(self, port: int, frame: bytes) -> Iterator[tuple[int, bytes]]:
        """The frames that leave, each with its port."""
        translator = self._translator
        passes = [(frame, translator.blank.copy())]
        for count, (data, f) in enumerate(passes, start=1):
            f[self._ingress_port] = port
            f[self._packet_length] = f[translator.length] = len(data)
            payload = data[self._parse(f, data) :]
            _run(self._code["ingress"], f)
            for egress_port, copy in self._copies(f):
                copy[self._egress_port], copy[self._egress_spec] = egress_port, 0
                _run(self._code["egress"], copy)
                if copy[self._egress_spec] == DROP_PORT:
                    continue
                result = self._code["deparse"](copy) + payload
                if not copy[translator.recirculate]:
                    yield egress_port, result
                elif count < _MAX_PASSES:
                    passes.append((result, self._preserved(copy)))

    def _parse(self, f: list[int], data: bytes) -> int:
        state, at = self._code["start"], 0
        try:
            while state:
                state, at = state(f, data, at)
        except parsing.ParserError as stop:
            error, at = stop.args
            f[self._parser_error] = self._errors.get(error, error)
        self._code["verify_checksums"](f)
        return at

    def _copies(self, f: list[int]) -> Iterator[tuple[int, list[int]]]:
        if f[self._group]:
            for port, instance in self.groups.get(f[self._group], ()):
                copy = f.copy()
                copy[self._instance_type], copy[self._replica_id] = _REPLICATED, instance
                yield port, copy
        elif f[self._egress_spec] != DROP_PORT:
            f[self._instance_type] = 0
            yield f[self._egress_spec], f

    def _preserved(self, f: list[int]) -> list[int]:
        fresh = self._translator.blank.copy()
        for index in self._field_lists.get(f[self._translator.recirculate], ()):
            fresh[index] = f[index]
        fresh[self._instance_type] = _RECIRCULATED
        return fresh


def _run(node: Node | None, f: list[int]) -> None:
    while node:
        node = node(f)
