"""Reads a file of rules. Its format is told from its content."""

from pathlib import Path

from finsy.proto import p4i

from p4delegate.files import read_json, read_text
from p4delegate.formats import RULE_FILES, Format, format_of, unknown_format
from p4delegate.p4runtime.schema import table_schemas
from p4delegate.rules.classbench import read_filter_set
from p4delegate.rules.commands.reading import read_commands
from p4delegate.rules.model import RuleFile
from p4delegate.rules.runtime_json import read_runtime_json
from p4delegate.rules.sheet import read_rule_sheet


def read_rules(
    path: Path, p4info: p4i.P4Info, action: str = "drop", *, skips_bad_commands: bool = False
) -> RuleFile:
    """`action`, such as `forward 2`, is for ClassBench filters, which have none of their own."""
    form, tables = format_of(text := read_text(path)), [*table_schemas(p4info).values()]
    if form is Format.JSON:
        return read_runtime_json(read_json(path), path, tables)
    if form is Format.CLASSBENCH:
        return read_filter_set(text, path, tables, action)
    if form is Format.SHEET:
        return read_rule_sheet(path, tables)
    has_only_comments = all(each.lstrip()[:1] in "#/" for each in text.splitlines())
    if form is Format.COMMANDS or (has_only_comments and skips_bad_commands):
        return read_commands(text, path, p4info, skips_bad=skips_bad_commands)
    raise unknown_format(path, f"{RULE_FILES}, for rules")
