"""Translates the fields, expressions and primitives of BMv2's JSON into Python source.

A packet's state is one list of integers, `f`; an action's arguments are `p`. Only numbers from
the JSON ever reach the source, never its names or text.
"""

from typing import Any, NamedTuple

Json = dict[str, Any]

DROP_PORT = 511

_BINARY = {op: op for op in ("+", "-", "*", "<<", ">>", "&", "|", "^", "and", "or")}
_BINARY |= {op: op for op in ("==", "!=", "<", "<=", ">", ">=")}
_UNARY = {"~": "~", "-": "-", "not": "not ", "d2b": "0 != ", "b2d": "+"}


class UnsupportedError(Exception):
    """The program uses something that the embedded switch cannot run."""


class Slot(NamedTuple):
    at: int
    width: int


class Header(NamedTuple):
    valid: int
    """The index of its validity bit. The fields follow."""
    fields: list[Slot]
    length: int | None
    """The index of the present width of its varbit field, which comes last; None if it has none."""

    @property
    def span(self) -> tuple[int, int]:
        return self.valid, self.valid + 1 + len(self.fields) + (self.length is not None)


class Translator:
    def __init__(self, program: Json) -> None:
        self.headers: dict[str, Header] = {}
        self.slots: dict[tuple[str, str], Slot] = {}
        self.blank: list[int] = []
        """The state of a packet that has just arrived."""
        self._counters = {each["name"]: i for i, each in enumerate(program["counter_arrays"])}
        types = {each["name"]: each for each in program["header_types"]}
        for header in program["headers"]:
            self._add_header(header["name"], types[header["header_type"]], header["metadata"])
        self.recirculate = len(self.blank)
        """The index of the field list that the packet is to be recirculated with."""
        self.length = self.recirculate + 1
        """The index of the packet's length on arrival, which is what counters count."""
        self.blank += [0, 0]

    def standard(self, name: str) -> int:
        return self.slots["standard_metadata", name].at

    def slot(self, reference: list[str]) -> Slot:
        header, field = reference
        return self.slots[header, field]

    def value(self, node: Json) -> str:
        kind, content = node.get("type"), node.get("value")
        if kind == "expression":
            return (
                self._operation(node["value"])
                if "op" in node["value"]
                else self.value(node["value"])
            )
        if kind == "field":
            return f"f[{self.slot(node['value']).at}]"
        if kind == "hexstr":
            return str(int(node["value"], 16))
        if kind == "bool":
            return str(bool(content))
        if kind in ("runtime_data", "local"):
            return f"p[{int(node['value'])}]"
        if kind == "lookahead":
            offset, width = map(int, node["value"])
            return f"peek(data, at, {offset}, {width})"
        raise UnsupportedError(f"an operand of type {kind!r}")

    def statements(self, primitive: Json) -> list[str]:
        """`exit` becomes `return True`."""
        op, parameters = primitive["op"], primitive["parameters"]
        if op in ("assign", "set") and parameters[0]["type"] == "field":
            index, width = self.slot(parameters[0]["value"])
            return [f"f[{index}] = {self.value(parameters[1])} & {(1 << width) - 1}"]
        if op in ("add_header", "remove_header", "assign_header"):
            return [self._header_statement(op, [self.headers[p["value"]] for p in parameters])]
        if op == "mark_to_drop":
            header = parameters[0]["value"]
            spec, group = self.slots[header, "egress_spec"], self.slots[header, "mcast_grp"]
            return [f"f[{spec.at}] = {DROP_PORT}", f"f[{group.at}] = 0"]
        if op == "count":
            array, index_source = self._counters[parameters[0]["value"]], self.value(parameters[1])
            return [f"counters[{array}].count({index_source}, f[{self.length}])"]
        if op == "recirculate":
            return [f"f[{self.recirculate}] = {self.value(parameters[0])}"]
        if op == "exit":
            return ["return True"]
        raise UnsupportedError(f"the primitive {op!r}")

    def _header_statement(self, op: str, headers: list[Header]) -> str:
        start, end = headers[0].span
        if op == "remove_header":
            return f"f[{start}] = 0"
        if op == "add_header":
            return f"if not f[{start}]: f[{start}:{end}] = {[1] + [0] * (end - start - 1)}"
        return "f[{}:{}] = f[{}:{}]".format(start, end, *headers[1].span)

    def _operation(self, node: Json) -> str:
        op = node["op"]
        if node["left"] is None and op in _UNARY:
            return f"({_UNARY[op]}{self.value(node['right'])})"
        if op not in (*_BINARY, "?", "usat_cast"):
            raise UnsupportedError(f"the operator {op!r}")
        left, right = self.value(node["left"]), self.value(node["right"])
        if op == "?":
            return f"({left} if {self.value(node['cond'])} else {right})"
        if op == "usat_cast":
            return f"max(0, min({left}, (1 << {right}) - 1))"
        return f"({left} {_BINARY[op]} {right})"

    def _add_header(self, name: str, header_type: Json, is_metadata: bool) -> None:
        valid = len(self.blank)
        self.slots[name, "$valid$"] = Slot(valid, 1)
        fields: list[Slot] = []
        length = None
        for index, (field, width, *is_signed) in enumerate(header_type["fields"], start=valid + 1):
            if any(is_signed) or length is not None:
                raise UnsupportedError(f"{name}.{field}: a signed field, or one after a varbit")
            if width == "*":
                length = index + 1
                width = 8 * header_type["max_length"] - sum(slot.width for slot in fields)
            fields.append(Slot(index, int(width)))
            self.slots[name, field] = fields[-1]
        self.headers[name] = Header(valid, fields, length)
        self.blank += [int(is_metadata)] + [0] * (len(fields) + (length is not None))


def concatenation(parts: list[tuple[str, int]]) -> str:
    """Source for values laid end to end, from their sources and widths."""
    terms, shift = [], 0
    for source, width in reversed(parts):
        terms.append(f"{source} << {shift}")
        shift += width
    return f"({' | '.join(terms) or 0})"


def function(signature: str, body: list[str]) -> str:
    return "\n    ".join([f"def {signature}:", *(body or ["pass"])])
