"""CSV files, as programs write them and as spreadsheets save them."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from p4delegate.errors import InputError
from p4delegate.files import numbered_lines, read_text

_DELIMITERS = ",;\t|"
_LINES_BEFORE_HEADER = 20
_MOST_EMPTY_CELLS = 20_000_000  # left off the ends of rows; each takes 8 bytes of memory
_FORMULA_STARTS = tuple("=+-@\t\r'")


@dataclass(frozen=True, slots=True)
class Sheet:
    """The cells below a CSV file's header, by column."""

    path: Path
    rows: list[int]
    """The row of the file that each record starts on, from 1."""
    columns: dict[str, list[str]]
    """By name, in lower case and with `_` for spaces. One without a name is `#N`, from 1."""
    delimiter: str
    widths: list[int]
    """How many cells each record has in the file. Those that it leaves off read as empty."""
    titles: list[list[str]]
    """The cells of the lines above the header."""

    def records(self) -> Iterator[dict[str, str]]:
        for cells in zip(*self.columns.values(), strict=True):
            yield dict(zip(self.columns, cells, strict=True))

    def error(self, index: int, cause: str) -> InputError:
        return InputError(f"{self.path}: row {self.rows[index]}: {cause}")

    def numbers(self, *names: str) -> list[NDArray[np.float64]]:
        """The columns are read together, since one may show how another writes decimals."""
        columns = [self.columns[name] for name in names]
        has_commas = self.delimiter != "," and any("," in "".join(cells) for cells in columns)
        if has_commas:
            self._refuse(names, lambda cell: "." in cell, "mixes '.' with ',' in numbers; use one")
            columns = [[cell.replace(",", ".") for cell in cells] for cells in columns]
        return [self._floats(name, cells) for name, cells in zip(names, columns, strict=True)]

    def _refuse(self, names: Sequence[str], is_bad: Callable[[str], bool], cause: str) -> None:
        for name in names:
            for index, cell in enumerate(self.columns[name]):
                if is_bad(cell):
                    raise self.error(index, f"{name}: {cell!r}: the file {cause}")

    def _floats(self, name: str, cells: list[str]) -> NDArray[np.float64]:
        try:
            values = np.array(cells, dtype=np.float64)
        except ValueError:
            values = np.array([_float_or_nan(cell) for cell in cells])
        for index in np.flatnonzero(~np.isfinite(values))[:1].tolist():
            cause = "is not a plain number, without units or thousands separators"
            raise self.error(index, f"{name}: {self.columns[name][index]!r} {cause}")
        return values


def read_sheet(
    path: Path, required: Sequence[str], synonyms: Mapping[str, str] | None = None
) -> Sheet:
    """Reads a file whose header names the `required` columns. Empty rows are passed over.

    `synonyms` has the usual name for each other name that a column may have.
    """
    lines = (line + "\n" for _, line in numbered_lines(read_text(path), path))
    first_lines = list(islice(lines, _LINES_BEFORE_HEADER))
    start, delimiter, names = _find_header(path, first_lines, required, synonyms or {})
    columns: dict[str, list[str]] = {name or f"#{n}": [] for n, name in enumerate(names, 1)}
    titles = [_cells_of(line, delimiter) for line in first_lines[:start]]
    sheet = Sheet(path, [], columns, delimiter, [], titles)
    # Unless it is strict, a quote that is never closed swallows all the rows after it.
    body = chain(first_lines[start + 1 :], lines)
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    row = start + 2
    left_off = 0
    try:
        for cells in reader:
            if "".join(cells).strip():
                _append(sheet, row, cells)
                left_off += max(0, len(names) - len(cells))
            if left_off > _MOST_EMPTY_CELLS:
                raise InputError(f"{path}: row {row}: most rows are far shorter than the header")
            row = start + reader.line_num + 2
    except csv.Error as error:
        raise InputError(f"{path}: row {row}: {error}; look for a stray quote") from None
    return sheet


def _append(sheet: Sheet, row: int, cells: list[str]) -> None:
    count = len(sheet.columns)
    if len(cells) > count and "".join(cells[count:]).strip():
        raise InputError(f"{sheet.path}: row {row}: more cells than the header has columns")
    sheet.rows.append(row)
    sheet.widths.append(len(cells))
    padded = cells + [""] * (count - len(cells))
    for column, cell in zip(sheet.columns.values(), padded, strict=False):
        column.append(cell.strip())


def as_cell(text: str) -> str:
    """So that a spreadsheet shows the text, and does not run it."""
    return "'" + text if text.startswith(_FORMULA_STARTS) else text


def from_cell(cell: str) -> str:
    return cell.removeprefix("'")


def _find_header(
    path: Path, lines: list[str], required: Sequence[str], synonyms: Mapping[str, str]
) -> tuple[int, str, list[str]]:
    fewest_missing = list(required)
    for start, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
        for delimiter in _DELIMITERS:
            cells = _cells_of(line, delimiter)
            names = [re.sub(r"[\s-]+", "_", cell.strip().lower()) for cell in cells]
            names = [synonyms.get(name, name) for name in names]
            missing = [name for name in required if name not in names]
            if not missing:
                for name in filter(lambda name: name and names.count(name) > 1, names):
                    raise InputError(f"{path}: row {start + 1}: the column {name} appears twice")
                return start, delimiter, names
            fewest_missing = min(fewest_missing, missing, key=len)
    raise InputError(f"{path}: no header row names the columns {', '.join(fewest_missing)}")


def _cells_of(line: str, delimiter: str) -> list[str]:
    start = line[:10_000].replace("\0", "")  # no header is longer, and csv refuses a NUL
    return next(csv.reader([start], delimiter=delimiter, skipinitialspace=True), [])


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return float("nan")
