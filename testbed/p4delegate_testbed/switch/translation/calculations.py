"""Translates hashes and checksums."""

from itertools import groupby

from p4delegate_testbed.switch.dataplane.hashes import ALGORITHMS, CUSTOM_WIDTHS, CustomCrc
from p4delegate_testbed.switch.dataplane.state import PAYLOAD, TRUNCATED_LENGTH, UNUSED, Json
from p4delegate_testbed.switch.errors import UnsupportedError
from p4delegate_testbed.switch.translation.expressions import Expressions
from p4delegate_testbed.switch.translation.source import concatenation


def define_calculation(spec: Json, expressions: Expressions) -> str:
    """The name of a function of `f`. It gathers the input's `n` bits in `v`, and hashes them."""
    body = ["v = n = 0"]
    inputs = [each for each in spec["input"] if each["type"] != "payload"]
    for name, run in groupby(inputs, _header_name):
        header = expressions.layout.headers.get(name)
        condition = f"if f[{header.valid}]: " if header else ""  # invalid headers are left out
        parts = [_bits_and_width(each, expressions) for each in run]
        fixed = [(bits, width) for bits, width in parts if isinstance(width, int)]
        if len(fixed) == len(parts):
            parts = [(concatenation(fixed), sum(width for _, width in fixed))]
        body += [f"{condition}v = v << {width} | {bits}; n += {width}" for bits, width in parts]
    data = "(v << -n % 8).to_bytes((n + 7) // 8, 'big')"
    if len(inputs) < len(spec["input"]):
        data += f" + f[{PAYLOAD}][: f[{TRUNCATED_LENGTH}]]"
    return expressions.source.function(
        "f", [*body, f"return {_algorithm(spec, expressions)}({data})"]
    )


def _algorithm(spec: Json, expressions: Expressions) -> str:
    if width := CUSTOM_WIDTHS.get(spec["algo"]):
        crc = expressions.resources.custom_crcs[spec.get("name", "")] = CustomCrc(width)
        return f"{expressions.source.bind(crc)}.compute"
    if spec["algo"] not in ALGORITHMS:
        raise UnsupportedError(f"the hash algorithm {spec['algo']!r}")
    return expressions.source.bind(ALGORITHMS[spec["algo"]])


def checksum_statements(
    program: Json, calculations: dict[str, str], expressions: Expressions, *, verify: bool
) -> list[str]:
    lines = []
    error = expressions.layout.find("standard_metadata.checksum_error", UNUSED).at
    for checksum in program.get("checksums", ()):
        if checksum["type"] != "generic":
            raise UnsupportedError(f"a checksum of type {checksum['type']!r}")
        if not checksum.get("verify" if verify else "update", True):
            continue
        result = f"{calculations[checksum['calculation']]}(f)"
        target = expressions.field(checksum["target"])
        condition = expressions.value(checksum["if_cond"]) if checksum.get("if_cond") else "True"
        if verify:
            valid = expressions.layout.headers[checksum["target"][0]].valid
            lines.append(f"if f[{valid}] and {condition}: f[{error}] |= {target.bits} != {result}")
        else:
            lines.append(f"if {condition}: {expressions.assignment(target, result)}")
    return [f"f[{error}] = 0", *lines] if verify else lines


def _header_name(item: Json) -> str:
    if item["type"] == "field":
        return str(item["value"][0])
    return item["value"] if item["type"] == "header" else ""


def _bits_and_width(item: Json, expressions: Expressions) -> tuple[str, int | str]:
    """A width that depends on the packet is given as source."""
    if item["type"] == "hexstr":
        width = int(item["bitwidth"])
        return hex(int(item["value"], 16) & (1 << width) - 1), width
    if item["type"] == "header":
        header = expressions.compound(item).source
        return f"{header}.bits(f)", f"{header}.width(f)"
    place = expressions.place(item)
    return place.bits, place.length or place.slot.width
