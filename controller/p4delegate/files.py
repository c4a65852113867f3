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
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ValidationError

from p4delegate.errors import InputError

Model = TypeVar("Model", bound=BaseModel)
FilePath = Annotated[Path, AfterValidator(lambda path, info: Path(info.context or "", path))]
"""If it is relative, it counts from the folder that `validate` is given."""

MAX_FILE_BYTES = 256 << 20
MAX_UNPACKED_BYTES = 1 << 30
MAX_NESTING = 100
_PACKINGS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2),
    "xz": (rb"\xfd7zXZ", lzma),
}
_MOST_DIGITS = 40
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
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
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


def read_unpacked(path: Path, first: int | None = None) -> bytes:
    """All of a file that may be compressed, or its `first` bytes."""
    data = read_bytes(path)
    for name, (sign, module) in _PACKINGS.items():
        if re.match(sign, data):
            try:
                data = module.open(io.BytesIO(data)).read(first or MAX_UNPACKED_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{path}: damaged {name} data: {error}") from None
            break
    if len(data) > MAX_UNPACKED_BYTES:
        raise InputError(f"{path}: unpacks to more than {MAX_UNPACKED_BYTES >> 20} MiB")
    return data[:first]


def read_text(path: Path) -> str:
    """Without the colours that a terminal's output may have, as `ip -color` prints it."""
    return re.sub(r"\x1b\[[\d;]*m", "", decode(read_unpacked(path), path))


def read_json(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = dict(pairs)
        if len(result) < len(pairs):
            keys = [key for key, _ in pairs]
            repeated = next(key for key in keys if keys.count(key) > 1)
            raise InputError(f"{path}: {repeated!r} appears twice in one object; rename one")
        return result

    try:
        data = json.loads(read_text(path), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        is_comment = error.doc.startswith(("//", "/*", "#"), error.pos)
        cause = "JSON has no comments; take this one out" if is_comment else error.msg
        raise InputError(f"{path}: line {error.lineno}, column {error.colno}: {cause}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: nested too deeply, or a number is too long") from None
    level = [data]
    for _ in range(MAX_NESTING):
        containers = (each for each in level if isinstance(each, dict | list))
        level = [item for c in containers for item in (c.values() if isinstance(c, dict) else c)]
    if level:
        raise InputError(f"{path}: nested more than {MAX_NESTING} deep")
    return data


def with_plain_keys(data: dict[Any, Any]) -> dict[Any, Any]:
    """`Look ahead` and `look-ahead` both become `look_ahead`."""
    plain = {re.sub(r"[ -]", "_", str(key).strip().lower()): item for key, item in data.items()}
    return plain if len(plain) == len(data) else data


def validate(model: type[Model], data: Any, source: object, folder: Path = Path()) -> Model:
    """`source` is what an error calls the data: a path, usually."""
    try:
        return model.model_validate(data, context=folder)
    except ValidationError as error:
        first = error.errors()[0]
        steps = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in first["loc"]]
        place = "".join(steps).removeprefix(".").removesuffix(".[key]")
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] == "extra_forbidden":
            cause = "no such setting"
        elif first["type"] == "model_type":
            cause = "should be an object, in braces"
        raise InputError(f"{source}: {place + ': ' if place else ''}{cause}") from None


def whole_number(text: str) -> int | None:
    """None unless it is decimal digits, and not endless: `int` raises an error at thousands."""
    text = text.strip()
    return int(text) if text.isdecimal() and len(text) <= _MOST_DIGITS else None
