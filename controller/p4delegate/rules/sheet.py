"""Rules as CSV: a column for each match field and each action parameter that is used."""

import contextlib
import csv
import re
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import TextIO

from p4delegate.errors import InputError
from p4delegate.p4runtime.notation import format_fields, format_value, parse_pattern
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.rules.model import FileRule, RuleFile, find_action, make_entry
from p4delegate.spreadsheet import as_cell, from_cell, read_sheet

_DEFAULT = "default"
# As a spreadsheet may write them. Three zeros might be thousands, and longer numbers get rounded.
_NUMBER = re.compile(r"\d{1,10}[.,]0{1,2}|\d([.,]\d+)?[eE]\+?0?\d")


def read_rule_sheet(path: Path, tables: Sequence[TableSchema]) -> RuleFile:
    sheet, result = read_sheet(path, ["action"]), RuleFile(path)
    fields, parameters = _columns(tables)
    known = ["switch", "table", "priority", *fields, "action", *parameters.values(), "comment"]
    known = [name.lower() for name in known]
    for name in sheet.columns:
        if name not in known:
            # Passing over a misspelt field would widen every rule.
            if get_close_matches(name, known, cutoff=0.75) or _holds_values(sheet.columns[name]):
                raise InputError(f"{path}: the column {name} is none of {', '.join(known)}")
            result.warnings.append(f"{path}: the column {name} has no effect here")
    for index, record in enumerate(sheet.records()):
        cells = {name: _plain(cell) for name, cell in record.items() if cell}
        is_default = cells.get("priority", "").lower() == _DEFAULT
        try:
            table = _table_for(tables, cells, fields, record["action"])
            action = find_action(table, record["action"])
            match, arguments = _key_and_arguments(cells, table, fields, parameters)
            if is_default and match:
                raise ValueError("the default action has no match")
            key = None if is_default else match
            entry = make_entry(table, key, cells.get("priority"), action, arguments)
        except ValueError as error:
            raise sheet.error(index, str(error)) from None
        place, comment = f"row {sheet.rows[index]}", from_cell(record.get("comment", ""))
        result.rules.append(FileRule(place, entry, cells.get("switch"), comment))
    return result


def write_rule_sheet(file: RuleFile, tables: Sequence[TableSchema], output: TextIO) -> None:
    (fields, parameters), by_id = _columns(tables), {table.id: table for table in tables}
    columns = [
        "switch",
        *["table"] * (len(tables) > 1),
        "priority",
        *fields,
        "action",
        *parameters.values(),
        *["comment"] * any(rule.comment for rule in file.rules),
    ]
    writer = csv.DictWriter(output, columns, lineterminator="\n", extrasaction="ignore")
    writer.writerow({name: as_cell(name) for name in columns})
    for _, entry, switch, comment in file.rules:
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


def _plain(cell: str) -> str:
    if _NUMBER.fullmatch(cell) and (number := float(cell.replace(",", "."))).is_integer():
        return str(int(number))
    return cell


def _holds_values(cells: list[str]) -> bool:
    for cell in filter(None, cells):
        with contextlib.suppress(ValueError):
            parse_pattern(cell, 128)
            return True
    return False
