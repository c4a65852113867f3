"""Rules as CSV: a column for each match field and each action parameter that is used."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TextIO

from finsy.proto import p4r

from p4delegate.errors import InputError
from p4delegate.p4runtime.notation import format_fields, format_value, require_tested_bits
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.model import FileRule, RuleFile, find_action, is_remark, make_entry
from p4delegate.spreadsheet import Sheet, as_cell, from_cell, read_sheet

_DEFAULT = "default"
_WITH_DECIMALS = re.compile(r"(\d{1,10})[.,]0{1,2}")  # three zeros might be thousands
_SCIENTIFIC = re.compile(r"(\d)(?:[.,](\d+))?[eE]\+0?(\d)")
_ADDRESS_COLUMN = re.compile(r"addr|ip(v[46])?[._](src|dst)|(src|dst)_?ip")
_MAC_BITS = 48


def read_rule_sheet(path: Path, tables: Sequence[TableSchema]) -> RuleFile:
    """Reads a rule from each row. A cell that would be passed over is an error, or a remark."""
    sheet = read_sheet(path, ["action"])
    fields, parameters = _columns(tables)
    result = RuleFile(path, warnings=_check_columns(sheet, fields, parameters))
    _check_rows(sheet, tables, fields)
    is_dump = _is_dump(sheet, tables)
    for index, record in enumerate(sheet.records()):
        cells = {name: _plain(name, cell) for name, cell in record.items() if cell}
        try:
            entry = _entry(cells, tables, fields, parameters)
        except ValueError as error:
            raise sheet.error(index, str(error)) from None
        rule = FileRule(
            f"row {sheet.rows[index]}",
            entry,
            record.get("switch") or None,
            from_cell(record.get("comment", "")),
            has_priority="priority" in cells,
            may_be_dead=is_dump,
        )
        result.rules.append(rule)
    return result


def write_rule_sheet(file: RuleFile, tables: Sequence[TableSchema], output: TextIO) -> None:
    """Writes the rules in the form that `read_rule_sheet` reads."""
    _, parameters = _columns(tables)
    by_id = {table.id: table for table in tables}
    columns = _header(tables)
    if any(rule.comment for rule in file.rules):
        columns.append("comment")
    writer = csv.DictWriter(output, columns, lineterminator="\n", extrasaction="ignore")
    writer.writerow({name: as_cell(name) for name in columns})
    for _, entry, switch, comment, *_ in file.rules:
        table = by_id[entry.table_id]
        action = table.parse_action(entry)
        schema = table.actions[action.id]
        row = {
            "switch": switch,
            "table": as_cell(table.alias),
            "priority": _DEFAULT,
            "action": as_cell(schema.alias),
            "comment": as_cell(comment),
        }
        for parameter, value in zip(schema.parameters, action.arguments, strict=True):
            row[parameters[parameter.name]] = str(format_value(value, parameter.width))
        if not entry.is_default_action:
            key, priority = table.parse_key(entry)
            row |= {"priority": str(priority or "")} | format_fields(table.layout, key)
        writer.writerow(row)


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


def _entry(
    cells: Mapping[str, str],
    tables: Sequence[TableSchema],
    fields: list[str],
    parameters: Mapping[str, str],
) -> p4r.TableEntry:
    """Makes the entry of one row, from its cells that are not empty. Raises `ValueError`."""
    table = _table_for(tables, cells, fields, cells.get("action", ""))
    action = find_action(table, from_cell(cells.get("action", "")))
    match, arguments = _key_and_arguments(cells, table, fields, parameters)
    if cells.get("priority", "").lower() == _DEFAULT:
        if match:
            raise ValueError("the default action has no match")
        return make_entry(table, None, None, action, arguments)
    entry = make_entry(table, match, cells.get("priority"), action, arguments)
    for name, cell in match.items():
        try:
            _check_cell(cell, table.layout[name].width)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return entry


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
    cells: Mapping[str, str], table: TableSchema, fields: list[str], parameters: Mapping[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """A name that is only another table's field may be a parameter of this one's actions."""
    match = {field: cells[field.lower()] for field in fields if field.lower() in cells}
    arguments = {p: cells[name.lower()] for p, name in parameters.items() if name.lower() in cells}
    own = {parameter.name for action in table.actions.values() for parameter in action.parameters}
    for name in [name for name in match if name in own and name not in table.layout]:
        arguments.setdefault(name, match.pop(name))
    return match, arguments


def _table_for(
    tables: Sequence[TableSchema], cells: Mapping[str, str], fields: list[str], action: str
) -> TableSchema:
    """Without a name, the only one that has the fields and the action."""
    if name := cells.get("table"):
        fitting = [
            t for t in tables if from_cell(name).lower() in (t.name.lower(), t.alias.lower())
        ]
    else:
        keys = {table: _key_and_arguments(cells, table, fields, {})[0] for table in tables}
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
    if found := _WITH_DECIMALS.fullmatch(cell):
        may_be_half_an_address = _ADDRESS_COLUMN.search(column)
        return cell if may_be_half_an_address else found[1]
    if found := _SCIENTIFIC.fullmatch(cell):
        digits = found[1] + (found[2] or "")
        count = int(found[3]) + 1
        if len(digits) >= count and not digits[count:].strip("0"):
            return digits[:count]
    return cell
