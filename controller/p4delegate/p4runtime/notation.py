"""Values and matches as people write them: finsy's values, in p4runtime-shell's patterns."""

import contextlib
import functools
import re
import socket
from collections.abc import Callable, Iterable, Mapping

from finsy import p4values
from finsy.proto import p4r

from p4delegate.errors import InputError
from p4delegate.files import whole_number
from p4delegate.model.match import KeyLayout, Match, Range, RangeMatch
from p4delegate.p4runtime.schema import TableSchema

Value = int | str
Pattern = Value | tuple[Value, Value]

_ADDRESS_WIDTHS = 32, 48, 128
_LEADING_ZERO = re.compile(r"0+[1-9]\d+")
_CACHE_SIZE = 4096  # most columns of a large file repeat a few values: masks, protocols, ports


def parse_value(value: Value, width: int) -> int:
    """A number, decimal or with `0x`, or a MAC, IPv4 or IPv6 address."""
    number = value if isinstance(value, int) else _parse_text(value.strip(), width)
    if not 0 <= number < 1 << width:
        raise ValueError(f"{value} does not fit into {width} bits")
    return number


@functools.lru_cache(_CACHE_SIZE)
def parse_pattern(pattern: Pattern, width: int) -> tuple[int, int]:
    """The value and mask of `v`, `v&&&mask`, `v/prefix`, `*` or a pair."""
    full = (1 << width) - 1
    if isinstance(pattern, tuple):
        return parse_value(pattern[0], width), parse_value(pattern[1], width)
    if isinstance(pattern, int):
        return parse_value(pattern, width), full
    if pattern.strip() == "*":
        return 0, 0
    if "&&&" in pattern:
        value, _, mask = pattern.partition("&&&")
        return parse_value(value, width), parse_value(mask, width)
    value, has_prefix, length = pattern.partition("/")
    if has_prefix and width not in _ADDRESS_WIDTHS and re.search("[.:]", value):
        raise ValueError(f"{pattern}: an address's prefix does not suit a field of {width} bits")
    if "." in length:
        return parse_value(value, width), _netmask(value, length, width)
    if has_prefix and whole_number(length) not in range(width + 1):
        raise ValueError(f"{pattern}: the prefix length must be from 0 to {width}")
    return parse_value(value, width), full & ~(full >> int(length)) if has_prefix else full


def require_tested_bits(pattern: Pattern, width: int) -> None:
    """Raises `ValueError` if the mask hides bits of the value, as in `80/8`.

    Only an address with a prefix may have such bits: `192.0.2.9/24` is that host's network.
    """
    if isinstance(pattern, str) and ".." in pattern:
        return
    value, mask = parse_pattern(pattern, width)
    open_bits = mask ^ (1 << width) - 1
    if not value & open_bits:
        return
    written = pattern[0] if isinstance(pattern, tuple) else pattern
    is_network = re.search("[.:]", str(written)) and mask and not open_bits & open_bits + 1
    if not is_network:
        raise ValueError(
            f"{format_value(value, width)} has bits outside its mask {format_value(mask, width)},"
            " and they would not be tested; clear them, or change the mask"
        )


def parse_match(layout: KeyLayout, patterns: Mapping[str, Pattern]) -> Match:
    """Besides the patterns above, `low..high` is a range."""
    value = mask = 0
    ranges = []
    for name, pattern in patterns.items():
        if name not in layout:
            raise ValueError(
                f"{name}: no such field; there are {', '.join(f.name for f in layout)}"
            )
        field = layout[name]
        try:
            if isinstance(pattern, str) and ".." in pattern:
                bounds = (parse_value(each, field.width) for each in pattern.split("..", 1))
                ranges.append(Range(field, *bounds))
            else:
                its_value, its_mask = parse_pattern(pattern, field.width)
                value |= (its_value & its_mask) << field.shift
                mask |= its_mask << field.shift
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    match = Match(value, mask)
    return RangeMatch.narrowing(match, ranges) if ranges else match


def parse_matches(
    layout: KeyLayout, setting: Iterable[Mapping[str, Pattern]], name: str
) -> tuple[Match, ...]:
    matches = []
    for index, patterns in enumerate(setting):
        try:
            matches.append(parse_match(layout, patterns))
        except ValueError as error:
            raise InputError(f"{name}[{index}].{error}") from None
    return tuple(matches)


def format_value(number: int, width: int) -> Value:
    """Fields as wide as an address are taken for one."""
    if width == 32:
        return socket.inet_ntoa(number.to_bytes(4, "big"))
    return _long_address(number, width) if width in _ADDRESS_WIDTHS else number


def format_pattern(match: Match, width: int) -> str:
    """Returns one field's match as `parse_pattern` reads it."""
    return pattern_formatter(match.mask, width)(match.value)


@functools.lru_cache(_CACHE_SIZE)
def pattern_formatter(mask: int, width: int) -> Callable[[int], str]:
    """Returns a function that writes a value with this mask as a pattern."""
    full = (1 << width) - 1
    length = mask.bit_count()
    if width not in _ADDRESS_WIDTHS:
        return str if mask == full else lambda value: f"{value:#x}&&&{mask:#x}"
    if mask == full:
        ending = ""
    elif mask == full & ~(full >> length):
        ending = f"/{length}"
    else:
        ending = f"&&&{format_value(mask, width)}"
    return lambda value: f"{format_value(value, width)}{ending}"


def format_fields(layout: KeyLayout, match: Match) -> dict[str, str]:
    """As `parse_match` reads them."""
    texts = {f.name: format_pattern(f.of(match), f.width) for f in layout if f.of(match).mask}
    for field, *bounds in match.ranges:
        texts[field.name] = "..".join(str(format_value(each, field.width)) for each in bounds)
    return texts


def format_match(layout: KeyLayout, match: Match) -> str:
    return " ".join(f"{name}={text}" for name, text in format_fields(layout, match).items()) or "*"


def format_action(table: TableSchema, action: p4r.TableAction) -> str:
    """Such as `forward(2)`, `group 7`, or `one of 1 x forward(2), 3 x forward(4)`."""

    def call(action: p4r.Action) -> str:
        if (schema := table.actions.get(action.action_id)) is None:
            return f"action {action.action_id}" if action.action_id else "nothing"
        pairs = zip(schema.parameters, schema.parse(action).arguments, strict=True)
        return f"{schema.alias}({', '.join(str(format_value(v, p.width)) for p, v in pairs)})"

    if action.HasField("action_profile_member_id"):
        return f"member {action.action_profile_member_id}"
    if action.HasField("action_profile_group_id"):
        return f"group {action.action_profile_group_id}"
    if choices := action.action_profile_action_set.action_profile_actions:
        return "one of " + ", ".join(f"{each.weight} x {call(each.action)}" for each in choices)
    return call(action.action)


@functools.lru_cache(_CACHE_SIZE)
def _long_address(number: int, width: int) -> str:
    return p4values.format_exact(number, width, p4values.DecodeFormat.ADDRESS)


def _netmask(address: str, text: str, width: int) -> int:
    """One that tests low bits and not the highest is more likely an access list's inverse mask."""
    mask = parse_value(text, width)
    if not mask >> width - 1 and (mask or parse_value(address, width)):
        meant = format_pattern(Match(parse_value(address, width), mask ^ (1 << width) - 1), width)
        way_out = f"write {meant}, or use &&& if those are the bits to test"
        raise ValueError(f"{text} looks like an inverse mask; {way_out}")
    return mask


@functools.lru_cache(_CACHE_SIZE)
def _parse_text(text: str, width: int) -> int:
    """Reads a number or an address for a field of this width."""
    if _LEADING_ZERO.fullmatch(text):
        raise ValueError(
            f"{text} has a leading zero, so its base is unclear;"
            f" write 0x{text} for hexadecimal, or {text.lstrip('0')} for decimal"
        )
    if "." not in text and ":" not in text:
        try:
            return int(text, 10 if text.isdecimal() else 0)
        except ValueError:
            if text.isdecimal():
                raise ValueError(f"{text} is too large") from None
    address, address_width = _parse_address(text)
    if width != address_width and width in _ADDRESS_WIDTHS:
        raise ValueError(f"{text} is an address of {address_width} bits, and not of {width}")
    return int.from_bytes(address, "big")


def _parse_address(text: str) -> tuple[bytes, int]:
    """Returns an IPv4, MAC or IPv6 address, and its width."""
    try:
        return socket.inet_pton(socket.AF_INET, text), 32
    except (OSError, ValueError):
        for width in 48, 128:
            with contextlib.suppress(ValueError):
                return p4values.encode_exact(text, width), width
    raise ValueError(f"{text!r} is neither a number nor an address")
