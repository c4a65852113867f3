"""Rules as CSV: a column for each match field and each action parameter that is used."""

import contextlib
import csv
import re
from difflib import get_close_matches
from pathlib import Path
from typing import TextIO

from p4delegate.errors import InputError
from p4delegate.p4runtime.notation import format_pattern, format_value, parse_pattern
from p4delegate.p4runtime.schema import TableSchema
from p4delegate_testbed.rules.model import FileRule, RuleFile, find_action, make_entry
from p4delegate_testbed.spreadsheet import read_sheet

_DEFAULT = "default"
# As a spreadsheet may write them. Three zeros might be thousands, and longer numbers get rounded.
_NUMBER = re.compile(r"\d{1,10}[.,]0{1,2}|\d([.,]\d+)?[eE]\+?0?\d")


def read_rule_sheet(path: Path, table: TableSchema) -> RuleFile:
    sheet, result = read_sheet(path, ["action"]), RuleFile(path)
    fields = {field.name.lower(): field.name for field in table.layout}
    parameters = {name.lower(): name for name in _parameters(table)}
    known = ["switch", "priority", *fields, "action", *parameters, "comment"]
    for name in sheet.columns:
        if name not in known:
            # Passing over a misspelt field would widen every rule.
            if get_close_matches(name, known, cutoff=0.75) or _holds_values(sheet.columns[name]):
                raise InputError(f"{path}: the column {name} is none of {', '.join(known)}")
            result.warnings.append(f"{path}: the column {name} has no effect here")
    for index, record in enumerate(sheet.records()):
        cells = {name: _plain(cell) for name, cell in record.items() if cell}
        match = {field: cells[name] for name, field in fields.items() if name in cells}
        arguments = {each: cells[name] for name, each in parameters.items() if name in cells}
        is_default = cells.get("priority", "").lower() == _DEFAULT
        try:
            if is_default and match:
                raise ValueError("the default action has no match")
            action = find_action(table, record["action"])
            key = None if is_default else match
            entry = make_entry(table, key, cells.get("priority"), action, arguments)
        except ValueError as error:
            raise sheet.error(index, str(error)) from None
        result.rules.append(FileRule(f"row {sheet.rows[index]}", entry, cells.get("switch")))
    return result


def write_rule_sheet(file: RuleFile, table: TableSchema, output: TextIO) -> None:
    fields = [field.name for field in table.layout]
    columns = ["switch", "priority", *fields, "action", *_parameters(table)]
    writer = csv.DictWriter(output, columns, lineterminator="\n")
    writer.writeheader()
    for _, entry, switch in (rule for rule in file.rules if rule.entry.table_id == table.id):
        action = table.parse_action(entry)
        schema = table.actions[action.id]
        row = {"switch": switch, "priority": _DEFAULT, "action": schema.alias}
        for parameter, value in zip(schema.parameters, action.arguments, strict=True):
            row[parameter.name] = str(format_value(value, parameter.width))
        if not entry.is_default_action:
            key, priority = table.parse_key(entry)
            row["priority"] = str(priority)
            row |= {
                f.name: format_pattern(f.of(key), f.width) for f in table.layout if f.of(key).mask
            }
        writer.writerow(row)


def _parameters(table: TableSchema) -> list[str]:
    return list(dict.fromkeys(p.name for each in table.actions.values() for p in each.parameters))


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
