"""Rules as CSV: a column for each match field and each action parameter that is used."""

import csv
import functools
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

from p4delegate.errors import InputError
from p4delegate.output import counted
from p4delegate.p4runtime.notation import format_fields, pattern_formatter, require_tested_bits
from p4delegate.p4runtime.schema import ActionSchema, TableSchema
from p4delegate.rules.model import (
    FileRule,
    RuleFile,
    find_action,
    is_remark,
    make_rule,
    spelt_action,
)
from p4delegate.spreadsheet import Sheet, as_cell, from_cell, read_sheet

_DEFAULT = "default"
_WITH_DECIMALS = re.compile(r"(\d{1,10})[.,]0{1,2}")  # three zeros might be thousands
_SCIENTIFIC = re.compile(r"(\d)(?:[.,](\d+))?[eE]\+0?(\d)")
_ADDRESS_COLUMN = re.compile(r"addr|ip(v[46])?[._](src|dst)|(src|dst)_?ip")
_MAC_BITS = 48
_CACHE_SIZE = 4096  # the rows of a large file have far fewer masks and actions


class _Form(NamedTuple):
    """What all rows have in common that fill the same columns, and name one table and action."""

    table: TableSchema
    action: ActionSchema
    fields: dict[str, str]
    """The column of each match field that they fill."""
    parameters: dict[str, str]
    """The column of each parameter that they fill."""


def read_rule_sheet(path: Path, tables: Sequence[TableSchema]) -> RuleFile:
    """Reads a rule from each row. A cell that would be passed over is an error, or a remark."""
    sheet = read_sheet(path, ["action"])
    fields, parameters = _columns(tables)
    result = RuleFile(path, warnings=_check_columns(sheet, fields, parameters))
    _check_rows(sheet, tables, fields)
    is_dump = _is_dump(sheet, tables)
    form_of = functools.lru_cache(_CACHE_SIZE)(functools.partial(_form, tables))
    columns = {name: cells for name, cells in sheet.columns.items() if any(cells)}
    switches = sheet.columns.get("switch")
    comments = sheet.columns.get("comment")
    rows = counted("Rules", zip(*columns.values(), strict=True), len(sheet.rows))
    for index, row in enumerate(rows):
        cells = {name: _plain(name, cell) for name, cell in zip(columns, row, strict=True) if cell}
        try:
            form = form_of(tuple(cells), cells.get("table", ""), cells.get("action", ""))
            rule = _rule(f"row {sheet.rows[index]}", cells, form)
        except ValueError as error:
            raise sheet.error(index, str(error)) from None
        if switches and switches[index]:
            rule.switch = sys.intern(switches[index])
        if comments:
            rule.comment = from_cell(comments[index])
        rule.has_priority = "priority" in cells
        rule.may_be_dead = is_dump
        result.rules.append(rule)
    return result


def write_rule_sheet(file: RuleFile, tables: Sequence[TableSchema], output: TextIO) -> None:
    """Writes the rules in the form that `read_rule_sheet` reads."""
    maker = _RowMaker(tables, has_comments=any(rule.comment for rule in file.rules))
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(map(as_cell, maker.header))
    writer.writerows(map(maker.row, counted("Rules", file.rules, len(file.rules))))


class _RowMaker:
    """Turns rules into rows. It works out only once what follows from an action or a mask."""

    def __init__(self, tables: Sequence[TableSchema], *, has_comments: bool) -> None:
        self.header = _header(tables) + (["comment"] if has_comments else [])
        self._places = {name: index for index, name in enumerate(self.header)}
        self._priority = self.header.index("priority")
        _, self._parameters = _columns(tables)
        self._known_blank = functools.lru_cache(_CACHE_SIZE)(self._blank)
        self._known_tests = functools.lru_cache(_CACHE_SIZE)(self._tests)

    def row(self, rule: FileRule) -> list[str]:
        """Returns a cell for each column of the header."""
        match = rule.match
        row = self._known_blank(rule.table, rule.action, rule.switch, match is None).copy()
        if rule.comment:
            row[-1] = as_cell(rule.comment)
        if match is None:
            return row
        row[self._priority] = str(rule.priority or "")
        if match.ranges:
            for name, text in format_fields(rule.table.layout, match).items():
                row[self._places[name]] = text
        else:
            for place, shift, full_mask, formatter in self._known_tests(rule.table, match.mask):
                row[place] = formatter(match.value >> shift & full_mask)
        return row

    def _blank(
        self, table: TableSchema, action: bytes, switch: str | None, is_default: bool
    ) -> list[str]:
        """Returns a row that has no key yet."""
        schema, arguments = spelt_action(table, action, is_default=is_default)
        cells = {
            "switch": switch or "",
            "table": as_cell(table.alias),
            "priority": _DEFAULT,
            "action": as_cell(schema.alias),
        }
        cells |= {self._parameters[name]: str(value) for name, value in arguments.items()}
        return [cells.get(name, "") for name in self.header]

    def _tests(
        self, table: TableSchema, mask: int
    ) -> list[tuple[int, int, int, Callable[[int], str]]]:
        """Returns the column, shift, full mask and formatter of each field that a mask tests."""
        tests = []
        for field in table.layout:
            if its_mask := mask >> field.shift & field.full_mask:
                formatter = pattern_formatter(its_mask, field.width)
                tests.append((self._places[field.name], field.shift, field.full_mask, formatter))
        return tests


def _header(tables: Sequence[TableSchema]) -> list[str]:
    fields, parameters = _columns(tables)
    table = ["table"] if len(tables) > 1 else []
    return ["switch", *table, "priority", *fields, "action", *parameters.values()]


def _is_dump(sheet: Sheet, tables: Sequence[TableSchema]) -> bool:
    """Returns whether `rules dump` wrote the file: it has every column, and names each switch."""
    header = [name.lower() for name in _header(tables)]
    return list(sheet.columns) == header and all(sheet.columns["switch"])


def _check_columns(sheet: Sheet, fields: list[str], parameters: Mapping[str, str]) -> list[str]:
    """Refuses an unknown column, which may narrow or disable a rule. Returns warnings."""
    known = ["switch", "table", "priority", *fields, "action", *parameters.values(), "comment"]
    known = [name.lower() for name in known]
    warnings = []
    for name, cells in sheet.columns.items():
        if name in known or not any(cells):
            continue
        if not is_remark(name):
            raise InputError(
                f"{sheet.path}: the column {name} is none of {', '.join(known)};"
                " if it is only a remark, start its name with note"
            )
        warnings.append(f"{sheet.path}: the column {name} has no effect here")
    return warnings


def _check_rows(sheet: Sheet, tables: Sequence[TableSchema], fields: list[str]) -> None:
    """Refuses a rule above the header, and a row that ends before the last match field."""
    actions = {each.alias.lower() for table in tables for each in table.actions.values()}
    for number, cells in enumerate(sheet.titles, 1):
        is_comment = "".join(cells).startswith("#")
        if not is_comment and actions.intersection(cell.strip().lower() for cell in cells):
            raise InputError(f"{sheet.path}: row {number}: a rule above the header; move it down")
    names = list(sheet.columns)
    places = [names.index(field.lower()) for field in fields if field.lower() in names]
    last = max(places, default=-1)
    for index, width in enumerate(sheet.widths):
        if width <= last:
            cause = f"it ends before the column {names[last]}; write its empty cells too"
            raise sheet.error(index, cause)


def _form(
    tables: Sequence[TableSchema], filled: tuple[str, ...], table_name: str, action_name: str
) -> _Form:
    """Returns the form of the rows that fill these columns. Raises `ValueError`."""
    fields, parameters = _columns(tables)
    table = _table_for(tables, filled, fields, table_name, action_name)
    action = find_action(table, from_cell(action_name))
    return _Form(table, action, *_key_and_arguments(filled, table, fields, parameters))


def _rule(place: str, cells: Mapping[str, str], form: _Form) -> FileRule:
    """Makes the rule of one row, from its cells that are not empty. Raises `ValueError`."""
    table = form.table
    match = {name: cells[column] for name, column in form.fields.items()}
    arguments = {name: cells[column] for name, column in form.parameters.items()}
    if cells.get("priority", "").lower() == _DEFAULT:
        if match:
            raise ValueError("the default action has no match")
        return make_rule(place, table, None, None, form.action, arguments)
    rule = make_rule(place, table, match, cells.get("priority"), form.action, arguments)
    for name, cell in match.items():
        try:
            _check_cell(cell, table.layout[name].width)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return rule


def _check_cell(cell: str, width: int) -> None:
    require_tested_bits(cell, width)
    if width == _MAC_BITS and re.fullmatch(r"\d{12}", cell):
        raise ValueError(f"{cell} may be a number or a MAC address; write it with colons, or 0x")


def _columns(tables: Sequence[TableSchema]) -> tuple[list[str], dict[str, str]]:
    """The fields, and each parameter's column: `action.NAME` if its own name is taken."""
    fields = list(dict.fromkeys(field.name for table in tables for field in table.layout))
    taken = {"switch", "table", "priority", "action", "comment", *map(str.lower, fields)}
    actions = (action for table in tables for action in table.actions.values())
    names = (parameter.name for action in actions for parameter in action.parameters)
    return fields, {name: f"action.{name}" if name.lower() in taken else name for name in names}


def _key_and_arguments(
    filled: Sequence[str], table: TableSchema, fields: list[str], parameters: Mapping[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Returns the column of each field, and of each parameter, that is among those filled.

    A name that is only another table's field may be a parameter of this one's actions.
    """
    match = {field: field.lower() for field in fields if field.lower() in filled}
    arguments = {p: name.lower() for p, name in parameters.items() if name.lower() in filled}
    own = {parameter.name for action in table.actions.values() for parameter in action.parameters}
    for name in [name for name in match if name in own and name not in table.layout]:
        arguments.setdefault(name, match.pop(name))
    return match, arguments


def _table_for(
    tables: Sequence[TableSchema], filled: Sequence[str], fields: list[str], name: str, action: str
) -> TableSchema:
    """Without a name, the only one that has the fields and the action."""
    if name:
        fitting = [
            t for t in tables if from_cell(name).lower() in (t.name.lower(), t.alias.lower())
        ]
    else:
        keys = {table: _key_and_arguments(filled, table, fields, {})[0] for table in tables}
        fitting = [t for t in tables if all(field in t.layout for field in keys[t])] or [*tables]
        acting = [
            t
            for t in fitting
            for a in t.actions.values()
            if action.lower() in (a.name.lower(), a.alias.lower())
        ]
        fitting = acting or fitting
    if len(fitting) != 1:
        raise ValueError(
            f"the column table must name one of {', '.join(t.alias for t in fitting or tables)}"
        )
    return fitting[0]


def _plain(column: str, cell: str) -> str:
    """Turns a whole number that a spreadsheet has formatted back into digits, if none is lost."""
    if cell.isdecimal():
        return cell
    if found := _WITH_DECIMALS.fullmatch(cell):
        may_be_half_an_address = _ADDRESS_COLUMN.search(column)
        return cell if may_be_half_an_address else found[1]
    if found := _SCIENTIFIC.fullmatch(cell):
        digits = found[1] + (found[2] or "")
        count = int(found[3]) + 1
        if len(digits) >= count and not digits[count:].strip("0"):
            return digits[:count]
    return cell
