"""Reads users' files, with errors that name the place and the cause."""

import bz2
import codecs
import contextlib
import gzip
import io
import json
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ValidationError

from p4delegate.errors import InputError
from p4delegate.output import counted

Model = TypeVar("Model", bound=BaseModel)
FilePath = Annotated[Path, AfterValidator(lambda path, info: Path(info.context or "", path))]
"""If it is relative, it counts from the folder that `validate` is given."""

MAX_FILE_BYTES = 256 << 20
MAX_UNPACKED_BYTES = 1 << 30
MAX_NESTING = 100
_PIECE_BYTES = 1 << 20  # `read` sets aside all that it is asked for, however short the file
_ALWAYS_UNPACKED_BYTES = 16 << 20  # more than all of the Internet's prefixes take
_MOST_GROWTH = 20  # real routes and flows shrink to between a third and a fifteenth
_ITEM_STARTS = b"\r\n,<[{"  # once parsed, each line, cell or element takes up to a kilobyte
_ALWAYS_UNPACKED_ITEMS = 250_000  # they are parsed in a second or two
_MOST_ITEMS_A_BYTE = 10  # real routes and flows have less than one for each packed byte
_ALWAYS_READ_ITEMS = 2_000_000  # twice the Internet's routes
_FEWEST_BYTES_AN_ITEM = 20  # a flow or a rule's line is longer, so only padding is refused
_LONGEST_LINE = 1_000_000  # no rule or flow comes near it, and its cells still fit into memory
_PACKINGS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2),
    "xz": (rb"\xfd7zXZ", lzma),
}
_MOST_DIGITS = 40
_CONTAINERS = dict, list
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(name: str | Path) -> Path:
    """Raises `InputError` for a name that the system will not even look up."""
    try:
        Path(name).exists()
    except OSError as error:
        raise InputError(f"{name}: no such file: {error.strerror}") from None
    return Path(name)


def read_bytes(path: Path) -> bytes:
    """Returns a file's bytes as they are, unless there are too many."""
    try:
        with path.open("rb") as file:
            pieces = iter(lambda: file.read(_PIECE_BYTES), b"")
            data = b"".join(islice(pieces, MAX_FILE_BYTES // _PIECE_BYTES + 1))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than {MAX_FILE_BYTES >> 20} MiB")
    return data


def decode(data: bytes, path: Path) -> str:
    """UTF-8, unless a byte-order mark says otherwise; failing that, as Excel saves on Windows."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    try:
        return data.decode(marked or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    if not marked and b"\0" not in data and data.decode(errors="ignore").isascii():
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode("cp1252")
    raise InputError(f"{path}: line {line}: not Unicode text; save it as UTF-8")


def read_unpacked(path: Path) -> bytes:
    """Returns the content of a file that may be compressed with gzip, bzip2 or xz.

    Unpacking stops at a multiple of the file's size, so a small file cannot take much memory.
    """
    packed = read_bytes(path)
    name = next((name for name, (sign, _) in _PACKINGS.items() if re.match(sign, packed)), None)
    if name is None:
        return packed
    limit = min(max(_ALWAYS_UNPACKED_BYTES, _MOST_GROWTH * len(packed)), MAX_UNPACKED_BYTES)
    try:
        data: bytes = _PACKINGS[name][1].open(io.BytesIO(packed)).read(limit + 1)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path}: damaged {name} data: {error}") from None
    if len(data) > limit:
        raise InputError(
            f"{path}: its {len(packed):,} bytes of {name} data unpack to more than"
            f" {limit >> 20} MiB; if the file is sound, unpack it first"
        )
    items = sum(map(data.count, _ITEM_STARTS))
    if items > max(_ALWAYS_UNPACKED_ITEMS, _MOST_ITEMS_A_BYTE * len(packed)):
        raise InputError(
            f"{path}: its {len(packed):,} bytes of {name} data unpack to {items:,} lines and"
            " values; if the file is sound, unpack it first"
        )
    return data


def read_text(path: Path) -> str:
    """Returns a file's text, without the colours that `ip -color` and its like print."""
    return re.sub(r"\x1b\[[\d;]*m", "", decode(read_unpacked(path), path))


def numbered_lines(text: str, source: object) -> Iterator[tuple[int, str]]:
    """Yields each line with its number, from 1, and without its end.

    Only CR and LF end a line. `str.splitlines` would also cut a comment in two at a form feed.
    """
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    count = text.count("\n")
    _limit_items(count, "lines", text, source)
    lines = counted("Lines", re.finditer(r"(?m)^.*", text), count)
    for number, found in enumerate(lines, 1):
        line = found[0]
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{source}: line {number}: longer than {_LONGEST_LINE:,} characters")
        yield number, line


def read_json(path: Path) -> Any:
    """Returns a JSON file's data. A key that appears twice in one object is an error."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = dict(pairs)
        if len(result) < len(pairs):
            [(repeated, _)] = Counter(key for key, _ in pairs).most_common(1)
            raise InputError(f"{path}: {repeated!r} appears twice in one object; rename one")
        return result

    text = read_text(path)
    _limit_items(sum(map(text.count, "{[,")) // 2, "values", text, path)
    try:
        data = json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        is_comment = error.doc.startswith(("//", "/*", "#"), error.pos)
        cause = "JSON has no comments; take this one out" if is_comment else error.msg
        raise InputError(f"{path}: line {error.lineno}, column {error.colno}: {cause}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: nested too deeply, or a number is too long") from None
    level = [data]
    for _ in range(MAX_NESTING):
        containers = (each for each in level if isinstance(each, _CONTAINERS))
        level = [item for c in containers for item in (c.values() if isinstance(c, dict) else c)]
    if level:
        raise InputError(f"{path}: nested more than {MAX_NESTING} deep")
    return data


def with_plain_keys(data: dict[Any, Any]) -> dict[Any, Any]:
    """`Look ahead` and `look-ahead` both become `look_ahead`."""
    plain = {_plain_key(str(key)): item for key, item in data.items()}
    return plain if len(plain) == len(data) else data


def _plain_key(key: str) -> str:
    return key.strip().lower().replace(" ", "_").replace("-", "_")


def validate(
    model: type[Model], data: Any, source: object, folder: Path = Path(), within: str = ""
) -> Model:
    """Returns the data as a model. An error names `source`, and the place `within` that."""
    try:
        return model.model_validate(data, context=folder)
    except ValidationError as error:
        first = error.errors()[0]
        steps = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in first["loc"]]
        place = "".join([within, *steps]).removeprefix(".").removesuffix(".[key]")
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            cause = "no such setting"
        elif first["type"] == "model_type":
            cause = "should be an object, in braces"
        raise InputError(f"{source}: {place + ': ' if place else ''}{cause}") from None


def _limit_items(count: int, what: str, text: str, source: object) -> None:
    """Refuses millions of tiny items, which take many times their size once they are parsed."""
    if count > max(_ALWAYS_READ_ITEMS, len(text) // _FEWEST_BYTES_AN_ITEM):
        raise InputError(f"{source}: it has too many {what} to read ({count:,}); split the file")


def whole_number(text: str) -> int | None:
    """None unless it is decimal digits, and not endless: `int` raises an error at thousands."""
    text = text.strip()
    return int(text) if text.isdecimal() and len(text) <= _MOST_DIGITS else None
