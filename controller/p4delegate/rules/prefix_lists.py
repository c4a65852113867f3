"""Reads lists of prefixes, as blocklists, registries and routers print them.

A line starts with a prefix, a range or an address. After an address, another column may complete
it: a netmask, a length or a last address. A heading says which column does; without one, all lines
together must leave no doubt. Every other cell must be a next hop, a verdict or a mere label. A cell
that may be a further address, or may narrow the rule, is an error.
"""

import re
from collections.abc import Iterator
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple

from p4delegate.errors import InputError
from p4delegate.files import numbered_lines, whole_number
from p4delegate.rules.classbench import SOURCE
from p4delegate.rules.model import Filling, RuleFile
from p4delegate.rules.next_hops import names_of
from p4delegate.rules.prefixes import (
    NO_NEXT_HOPS,
    Listed,
    Prefix,
    netmask_length,
    parse_address,
    parse_prefix,
    parse_range,
)


class _Column(Enum):
    """What the cells of a column mean."""

    MASK = auto()
    """A netmask or a prefix length."""
    LAST = auto()
    NEXT_HOP = auto()
    FIGURE = auto()
    """A number about the address that is surely no length."""
    LABEL = auto()


_HEADINGS = {
    _Column.MASK: r"((sub)?net|gen|prefix)? ?(mask|len|length|bits)( len(gth)?)?|cidr|netblock",
    _Column.LAST: r"((ip|range|address) ?)?(last|end|to|stop)( ?(ip|addr|address))?",
    _Column.NEXT_HOP: r"next ?hop.*|gateway|gw|via",
    _Column.FIGURE: r".*\b(reports|attacks|hits|score|lists|metric|asn?|id)\b.*",
}
_FIRST_HEADING = re.compile(
    r"(\w+ )?(ip(v[46])?|addr\w*|prefix|(sub)?net\w*|cidr|range|host|route|start|first|from|begin"
    rf"|dst|dest\w*|{SOURCE})(ip|addr\w*)?( \w+)?"
)
_NARROWING_HEADING = re.compile(
    r"\b(ports?|[sd]port|proto|protocol|vlan|vrf|tos|dscp|l4|ether type|direction|priority"
    r"|wildcard|inverse|except|enabled|disabled)\b"
)
_NARROWING_WORD = re.compile(
    r"(?i:(tcp|udp|icmp|sctp)6?([ /:].*)?|([sd]?ports?|vlan|vrf|tos|dscp|proto)([ =:]+\d.*)?"
    r"|except|not|nomatch|exclude|disabled|prefixlen)|(le|ge|eq|upto|from|to|len)( \d.*)?|:\d+"
)
_DISCARDS = re.compile(
    r"(?i:drop|deny|denied|discard|reject|block|blocked|blackhole|unreachable|prohibit|null ?0?"
    r"|no route)|!H?"
)
_PERMITS = re.compile(r"permit|allow|allowed|accept|pass|whitelist|allowlist", re.IGNORECASE)
# After a space, a semicolon before several words starts a comment; one before a cell does not.
_COMMENT = re.compile(r"#|//|^\s*(;|!(?![\da-fA-F]*[.:]))|\s;(?=\s*[^\s;]+\s+[^\s;][^;]*$)")
_BARE_ENTRY = re.compile(r"(\d+\.\d+\.\d+\.\d+|[\da-fA-F:]+)(/\d+)?")
_NUMBER = re.compile(r"/?\d+([.,]\d+)?([eE]\+?\d+)?(\s.*)?")
_DELIMITER = re.compile(r"[,;|\t]")
_JOINT = re.compile(r"\s*(?:[-\u2013\u2014]|\.\.|\sto\s)\s*(?=\d|[0-9a-fA-F]*:)")
_START_OF_AN_ADDRESS = re.compile(r"\d{1,3}(\.\d{1,3}){3}(?![\w.])|[0-9a-f]{0,4}:[0-9a-f]{0,4}:")
_HOST_NAME = re.compile(r"[\w-]+(\.[\w-]+)*\.[a-z]{2,}", re.IGNORECASE)
_LINES_LOOKED_AT = 1000  # to tell what a column without a heading holds
_SMALLEST_BLOCK = 8  # two unrelated addresses bound such a block one time in 64


class _Row(NamedTuple):
    line: int
    indent: int
    cells: list[str]


def from_list(text: str, file: RuleFile, filling: Filling) -> Iterator[Listed]:
    """Yields the prefixes of each line. Raises `InputError` for a line that leaves doubt."""
    first_rows = list(islice(_rows(text, file.source), _LINES_LOOKED_AT))
    titles = _titles(first_rows, file.source)
    first_rows = first_rows[len(titles) :]
    if not first_rows:
        return
    names = _heading(text, file.source, titles, first_rows[0])
    columns = _named_columns(names, filling, file.source) or _told_columns(first_rows)
    has_next_hops = _Column.NEXT_HOP in columns.values()
    if has_next_hops and filling.action is None and not filling.next_hops:
        file.warnings.append(f"{file.source}: {NO_NEXT_HOPS}")
    for row in islice(_rows(text, file.source), len(titles), None):
        # A router's listing has further next hops on lines of their own, indented.
        if has_next_hops and row.indent > first_rows[0].indent and "/" not in row.cells[0]:
            continue
        try:
            yield from _read_row(row, columns)
        except ValueError as error:
            raise InputError(f"{file.source}: line {row.line}: {error}") from None


def _rows(text: str, source: object) -> Iterator[_Row]:
    """Yields the lines that hold more than a comment."""
    for number, written in numbered_lines(text, source):
        if _BARE_ENTRY.fullmatch(written):  # as nearly all lines of a long list are
            yield _Row(number, 0, [written])
            continue
        line = _COMMENT.split(written, 1)[0]
        cells = _cells(line)
        if any(cells):
            yield _Row(number, len(line) - len(line.lstrip()), cells)


def _cells(line: str) -> list[str]:
    """Splits a line at its delimiters, or else at spaces. A range or a prefix stays one cell."""
    line = line.replace('"', "").strip()
    if _looks_like_an_address(line):
        line = re.sub(r"^([^\s/]+)\s*/\s*", r"\1/", line)
        start = re.match(r"[\da-fA-F:]+(\.\d+)*", line)
        if start and (joint := _JOINT.match(line, start.end())):
            line = f"{start[0]}-{line[joint.end() :]}"
    else:
        line = re.sub(r"(?i)\b(next) (hop)\b", r"\1_\2", line)  # in a heading, it is one name
    first, *rest = _DELIMITER.split(line)
    is_one_cell = rest and not _looks_like_an_address(first)
    return ([first.strip()] if is_one_cell else first.split()) + [cell.strip() for cell in rest]


def _looks_like_an_address(word: str) -> bool:
    """Returns whether a word starts as an address does. A time or a MAC address does not count."""
    if not _START_OF_AN_ADDRESS.match(word.lower()):
        return bool(re.match(r"\d{1,3}(\.\d{1,3}){3}\.\.", word))
    start = re.split(r"[^\w:.]", word, maxsplit=1)[0]
    return "." in start or "::" in start or start.count(":") == 7


def _titles(rows: list[_Row], source: object) -> list[_Row]:
    """Returns the rows before the first address. One that may be meant as an entry is an error."""
    titles = []
    for row in rows:
        words = " ".join(row.cells).split()
        if re.search(r"\d\.\d|:[\da-fA-F]*:|/\d+$", words[0]):  # an entry, if a mistyped one
            break
        has_address = any(_looks_like_an_address(word.lstrip("!([")) for word in words)
        is_entry = re.fullmatch(r"any|all|\*|\d+(/\d+)?", " ".join(words), re.IGNORECASE)
        is_name = len(words) == 1 and _HOST_NAME.fullmatch(words[0])
        if has_address or is_entry or is_name or words[0] == "default":
            cause = f"{words[0]!r} is not a prefix, such as 192.0.2.0/24; a comment starts with #"
            raise InputError(f"{source}: line {row.line}: {cause}")
        titles.append(row)
    return titles


def _heading(text: str, source: object, titles: list[_Row], first: _Row) -> list[str]:
    """Returns the columns' names in lower case, if a line above the first entry has them.

    A comment counts too, if it has delimiters and a name for each column.
    """
    candidates = [row.cells for row in titles[-1:]]
    for _, line in islice(numbered_lines(text, source), first.line - 1):
        names = _DELIMITER.split(line.lstrip("#; "))
        if line.startswith(("#", ";")) and len(names) == len(first.cells) > 1:
            candidates.insert(0, names)
    for cells in reversed(candidates):
        names = [re.sub(r"[\s_.-]+", " ", cell.lower()).strip() for cell in cells]
        is_table_head = len(names) == len(first.cells) and any(map(_says_something, names[1:]))
        if is_table_head or _FIRST_HEADING.fullmatch(names[0]):
            return names
    return []


def _says_something(name: str) -> bool:
    """Returns whether a column of this name holds more than a label."""
    return _meaning(name) is not _Column.LABEL or _NARROWING_HEADING.search(name) is not None


def _meaning(name: str) -> _Column:
    meanings = (column for column, sign in _HEADINGS.items() if re.fullmatch(sign, name))
    return next(meanings, _Column.LABEL)


def _named_columns(names: list[str], filling: Filling, source: object) -> dict[int, _Column]:
    """Returns the meaning of each column after the first, by its heading."""
    if names and re.search(SOURCE, names[0]) and not filling.field:
        cause = f"the column {names[0]} holds sources, and prefixes go into the destination"
        raise InputError(f"{source}: {cause}; name their field with --field")
    columns = {}
    for index, name in enumerate(names[1:], 1):
        if _NARROWING_HEADING.search(name):
            raise InputError(
                f"{source}: a list of prefixes cannot use the column {name};"
                " take it out, or write CSV with a column action"
            )
        columns[index] = _meaning(name)
    return columns


def _told_columns(rows: list[_Row]) -> dict[int, _Column]:
    """Returns the meaning of the second column, if the lines of a file without a heading show it.

    Each line must still fit that meaning, so a wrong guess ends in an error.
    """
    pairs = [row.cells[:2] for row in rows if len(row.cells) > 1]
    with_address = [(first, second) for first, second in pairs if _looks_like_an_address(second)]
    after_prefixes = [first for first, second in with_address if "/" in first and "/" not in second]
    if len(after_prefixes) > 1 and 2 * len(after_prefixes) > len(rows):
        return {1: _Column.NEXT_HOP}
    if 2 * sum(_is_mask(*pair) for pair in pairs) > len(pairs):
        return {1: _Column.MASK}
    ends = [(first, second) for first, second in with_address if not second.startswith("255.")]
    blocks = [pair for pair in ends if _is_block(*pair)]
    return {1: _Column.LAST} if 2 * len(blocks) > len(ends) else {}


def _is_mask(first: str, second: str) -> bool:
    """Returns whether an address is followed by what looks like its netmask, or its length."""
    try:
        address = parse_address(first)
    except ValueError:
        return False
    return second.startswith("255.") or _is_length_of(address, second)


def _is_block(first: str, last: str) -> bool:
    """Returns whether two addresses are the ends of a block, and not an address and its mask."""
    try:
        low = parse_address(first).value
        high = parse_address(last).value
    except ValueError:
        return False
    is_aligned = low % _SMALLEST_BLOCK == 0 == (high + 1) % _SMALLEST_BLOCK
    return low < high and is_aligned and netmask_length(last) is None


def _read_row(row: _Row, columns: dict[int, _Column]) -> list[Listed]:
    first = row.cells[0]
    if len(row.cells) == 1 and "/" in first:
        return [
            Listed(
                row.line, parse_prefix(first), next_hop=_next_hop(row, columns) if columns else ()
            )
        ]
    rest = {index: cell for index, cell in enumerate(row.cells) if index and cell}
    if "/" in first:
        prefixes = [parse_prefix(first)]
    elif "-" in first:
        prefixes = parse_range(*first.split("-", 1))
    else:
        prefixes = _complete(first, rest, columns if len(row.cells) > 1 else {})
    for index, cell in rest.items():
        _check_label(cell, columns.get(index), prefixes)
    words = [*rest.values(), " ".join(rest.values())] if rest else []
    discards = any(map(_DISCARDS.fullmatch, words))
    permits = any(map(_PERMITS.fullmatch, words))
    if discards and permits:
        raise ValueError("it says both to drop and to pass")
    next_hop = _next_hop(row, columns)
    return [Listed(row.line, prefix, discards, permits, next_hop) for prefix in prefixes]


def _next_hop(row: _Row, columns: dict[int, _Column]) -> tuple[str, ...]:
    """Returns the names of a line's next hop. The cell after it is taken for its interface."""
    for index in (index for index, column in columns.items() if column is _Column.NEXT_HOP):
        gateway, interface, *_ = *row.cells[index : index + 2], "", ""
        return names_of(gateway, interface)
    return ()


def _complete(first: str, rest: dict[int, str], columns: dict[int, _Column]) -> list[Prefix]:
    """Returns the prefixes of a line that starts with an address. Pops the cells that it uses."""
    address = parse_address(first)
    for wanted in _Column.LAST, _Column.MASK:
        for index in (index for index, column in columns.items() if column is wanted):
            if index not in rest:
                raise ValueError(f"column {index + 1} is empty, and must say how far {first} goes")
            if wanted is _Column.LAST:
                return _range_in_columns(first, rest.pop(index))
            return [_with_mask(first, rest.pop(index))]
    second = rest.get(1, "") if 1 not in columns else ""
    if re.fullmatch(r"(0|1(28|92)|2(24|4[08]|5[245]))(\.\d+){3}", second):
        return [_with_mask(first, rest.pop(1))]
    if _is_length_of(address, second.removeprefix("/")):
        return [_with_mask(first, rest.pop(1))]
    for index, cell in rest.items():
        if _may_extend(address, cell, columns.get(index), is_next=index == 1):
            raise ValueError(
                f"{cell} after {first} may be a length, a size, a port or a remark; write a prefix"
                " with a slash, or add a heading, such as `address,length` or `address,reports`"
            )
    if first in ("0.0.0.0", "127.0.0.1") and _HOST_NAME.fullmatch(second):
        raise ValueError(f"this is a hosts file, and {second} is no address; list the addresses")
    return [address]


def _may_extend(address: Prefix, cell: str, column: _Column | None, *, is_next: bool) -> bool:
    """Returns whether a cell that is not read may say how far an address reaches."""
    if column is _Column.FIGURE or not _NUMBER.fullmatch(cell):
        return False
    number = whole_number(cell)
    if cell.startswith("/") or (is_next and column is None):
        return True
    if number is None:
        return False
    is_size = number >= _SMALLEST_BLOCK and number.bit_count() == 1 and not address.value % number
    return is_size or (_is_length_of(address, cell) and number < address.width)


def _range_in_columns(first: str, last: str) -> list[Prefix]:
    reaches_the_end = last == "255.255.255.255" and first.endswith(".0.0.0")
    if netmask_length(last) is not None and first != last and not reaches_the_end:
        raise ValueError(f"{last} may be a mask, but other lines have ranges; write a prefix")
    if last.startswith("0.") and not first.startswith("0."):
        raise ValueError(f"{last} is an inverse mask; write a prefix length instead")
    return parse_range(first, last)


def _with_mask(first: str, mask: str) -> Prefix:
    """Returns the prefix of an address, and a netmask or a length from another column."""
    if "." not in mask:
        prefix = parse_prefix(f"{first}/{mask.removeprefix('/')}")
        if prefix.value != parse_address(first).value:
            raise ValueError(f"{first} does not start a /{prefix.length}; write it with a slash")
        return prefix
    if netmask_length(mask) is None and not mask.startswith(("0.", "255.")):
        raise ValueError(_further_address(mask))
    if mask == "255.255.255.255" and first.endswith(".0.0.0"):
        raise ValueError(f"{first} {mask} may be one address or a range; write / or - between")
    return parse_prefix(f"{first}/{mask}")


def _is_length_of(address: Prefix, text: str) -> bool:
    """Returns whether the address is the first of a network whose prefix has this length."""
    length = whole_number(text)
    if length is None or length > address.width:
        return False
    return address.value % (1 << address.width - length) == 0


def _check_label(cell: str, column: _Column | None, prefixes: list[Prefix]) -> None:
    """Refuses a cell that would change the rule if it were read."""
    if column is _Column.NEXT_HOP and "/" not in cell:
        return
    if column in (_Column.MASK, _Column.LAST):
        if not _agrees(cell, column, prefixes):
            raise ValueError(f"{cell} does not agree with the start of the line; take one out")
        return
    for word in cell.split():
        if _looks_like_an_address(word.lstrip("-!([")):
            raise ValueError(_further_address(word))
    if _NARROWING_WORD.fullmatch(cell):
        raise ValueError(
            f"{cell!r} would narrow the rule, which a list of prefixes cannot do;"
            " write CSV with a column action, or put # before a remark"
        )


def _agrees(cell: str, column: _Column, prefixes: list[Prefix]) -> bool:
    """Returns whether a mask or a last address only repeats what the line has said already."""
    value, length, width = prefixes[-1]
    if column is _Column.LAST:
        return parse_address(cell).value == value | (1 << width - length) - 1
    given = netmask_length(cell) if "." in cell else whole_number(cell.removeprefix("/"))
    return len(prefixes) == 1 and given == length


def _further_address(word: str) -> str:
    return (
        f"{word} may be a further entry, a range's end or a next hop; give each entry a line,"
        " write a range with -, or name the columns in a heading, such as `prefix,next hop`"
    )
