"""Translates a program's parser, checksums and deparser into Python source."""

from collections.abc import Iterator

from p4delegate_testbed.switch.expressions import (
    Header,
    Json,
    Translator,
    UnsupportedError,
    concatenation,
    function,
)


class ParserError(Exception):
    """Ends parsing. Its arguments are the error's name or number, and how far the parser got."""


def peek(data: bytes, at: int, offset: int, width: int) -> int:
    end = at + (offset + width + 7) // 8
    if end > len(data):
        raise ParserError("PacketTooShort", at)
    return int.from_bytes(data[at:end], "big") >> -(offset + width) % 8 & (1 << width) - 1


def checksum16(value: int, width: int) -> int:
    value <<= -width % 16
    return 0xFFFF - (value % 0xFFFF or (0xFFFF if value else 0))


def parser_source(program: Json, translator: Translator) -> Iterator[str]:
    """A function for each state, from `start` on. Each returns the next one and the offset."""
    parser = program["parsers"][0]
    names = {state["name"]: f"state{i}" for i, state in enumerate(parser["parse_states"])}
    names[None] = "None"
    for state in parser["parse_states"]:
        body = [line for op in state["parser_ops"] for line in _parser_op(op, translator)]
        body += _transitions(state, names, translator)
        yield function(f"{names[state['name']]}(f, data, at)", body)
    yield f"start = {names[parser['init_state']]}"


def deparser_source(program: Json, translator: Translator) -> str:
    deparser = program["deparsers"][0]
    if deparser.get("primitives"):
        raise UnsupportedError("a statement other than emit in the deparser")
    body = [*_checksums(program, translator, verify=False), "out = b''"]
    for name in deparser["order"]:
        header = translator.headers[name]
        fixed = header.fields if header.length is None else header.fields[:-1]
        value = concatenation([(f"f[{index}]", width) for index, width in fixed])
        size = sum(width for _, width in fixed) // 8
        body.append(f"if f[{header.valid}]: out += {value}.to_bytes({size}, 'big')")
        if header.length is not None:
            varbit = f"f[{header.length - 1}].to_bytes(f[{header.length}] // 8, 'big')"
            body.append(f"if f[{header.valid}]: out += {varbit}")
    return function("deparse(f)", [*body, "return out"])


def verifier_source(program: Json, translator: Translator) -> str:
    return function("verify_checksums(f)", list(_checksums(program, translator, verify=True)))


def _checksums(program: Json, translator: Translator, *, verify: bool) -> Iterator[str]:
    calculations = {each["name"]: each for each in program["calculations"]}
    for checksum in program["checksums"]:
        calculation = calculations[checksum["calculation"]]
        if calculation["algo"] != "csum16" or any(
            i["type"] != "field" for i in calculation["input"]
        ):
            raise UnsupportedError("a checksum other than csum16 over fields")
        if not checksum["verify" if verify else "update"]:
            continue
        slots = [translator.slot(each["value"]) for each in calculation["input"]]
        value = concatenation([(f"f[{index}]", width) for index, width in slots])
        result = f"checksum16({value}, {sum(width for _, width in slots)})"
        target = f"f[{translator.slot(checksum['target']).at}]"
        condition = translator.value(checksum["if_cond"]) if checksum["if_cond"] else "True"
        if verify:
            error = translator.standard("checksum_error")
            yield f"if {condition} and {target} != {result}: f[{error}] = 1"
        else:
            yield f"if {condition}: {target} = {result}"


def _parser_op(op: Json, translator: Translator) -> list[str]:
    name, parameters = op["op"], op["parameters"]
    if name in ("extract", "extract_VL") and parameters[0]["type"] == "regular":
        varbit_width = translator.value(parameters[1]) if name == "extract_VL" else None
        return _extract(translator.headers[parameters[0]["value"]], varbit_width)
    if name == "verify":
        condition, error = map(translator.value, parameters)
        return [f"if not {condition}: raise ParserError({error}, at)"]
    if name in ("set", "primitive"):
        return translator.statements(op if name == "set" else parameters[0])
    raise UnsupportedError(f"the parser operation {name!r}")


def _extract(header: Header, varbit_width: str | None) -> list[str]:
    fixed = header.fields if varbit_width is None else header.fields[:-1]
    width = sum(slot.width for slot in fixed)
    lines = []
    if varbit_width is None:
        lines += [f"v = peek(data, at, 0, {width})", f"at += {width // 8}"]
    else:
        index, limit = header.fields[-1]
        lines += [
            f"n = {varbit_width}",
            "if n % 8: raise ParserError('ParserInvalidArgument', at)",
            f"v = peek(data, at, 0, {width} + n)",
            f"if n > {limit}: raise ParserError('HeaderTooShort', at)",
            f"f[{index}], f[{header.length}], v = v & (1 << n) - 1, n, v >> n",
            f"at += ({width} + n) // 8",
        ]
    for index, field_width in fixed:
        width -= field_width
        lines.append(f"f[{index}] = v >> {width} & {(1 << field_width) - 1}")
    return [*lines, f"f[{header.valid}] = 1"]


def _transitions(state: Json, names: dict[str | None, str], translator: Translator) -> list[str]:
    parts = []
    for key in state["transition_key"]:
        source = translator.value(key)
        is_field = key["type"] == "field"
        width = translator.slot(key["value"]).width if is_field else int(key["value"][1])
        parts.append((source, width + -width % 8))  # each part is padded to whole bytes
    lines = [f"key = {concatenation(parts)}"]
    for transition in state["transitions"]:
        leave = f"return {names[transition['next_state']]}, at"
        if transition["type"] == "default":
            return [*lines, leave]
        if transition["type"] != "hexstr":
            raise UnsupportedError(f"a parser transition of type {transition['type']!r}")
        mask = int(transition["mask"], 16) if transition["mask"] else -1
        lines.append(f"if key & {mask} == {int(transition['value'], 16) & mask}: {leave}")
    return [*lines, "raise ParserError('NoMatch', at)"]
