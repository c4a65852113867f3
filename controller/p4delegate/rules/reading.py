"""Reads a file of rules. Its format is told from its content."""

from pathlib import Path

from finsy.proto import p4i

from p4delegate.files import read_json, read_text
from p4delegate.formats import RULE_FILES, Format, format_of_file, unknown_format
from p4delegate.p4runtime.schema import table_schemas
from p4delegate.rules import prefixes
from p4delegate.rules.classbench import read_filter_set
from p4delegate.rules.commands.reading import read_commands
from p4delegate.rules.model import Filling, RuleFile
from p4delegate.rules.ovs_flows import read_flows
from p4delegate.rules.runtime_json import read_runtime_json
from p4delegate.rules.sheet import read_rule_sheet

_PREFIX_READERS = {
    Format.PREFIXES: prefixes.from_list,
    Format.IP_ROUTE: prefixes.from_ip_route,
    Format.BGPDUMP: prefixes.from_bgpdump,
}


def read_rules(
    path: Path,
    p4info: p4i.P4Info,
    filling: Filling | None = None,
    *,
    skips_bad_commands: bool = False,
) -> RuleFile:
    form, text, filling = format_of_file(path), read_text(path), filling or Filling()
    tables = [*table_schemas(p4info).values()]
    if form in _PREFIX_READERS:
        file = RuleFile(path)
        prefixes.add_prefixes(file, _PREFIX_READERS[form](text, file), tables, filling)
        if filling.action is None and form is not Format.PREFIXES:
            file.warnings.append(
                f"{path}: next hops are not read, so without --action all routes drop"
            )
        return file
    if form is Format.OVS:
        return read_flows(text, path, tables, filling)
    if form is Format.JSON:
        return read_runtime_json(read_json(path), path, tables)
    if form is Format.CLASSBENCH:
        return read_filter_set(text, path, tables, filling.call)
    if form is Format.SHEET:
        return read_rule_sheet(path, tables)
    has_only_comments = all(each.lstrip()[:1] in "#/" for each in text.splitlines())
    if form is Format.COMMANDS or (has_only_comments and skips_bad_commands):
        return read_commands(text, path, p4info, skips_bad=skips_bad_commands)
    raise unknown_format(path, f"{RULE_FILES}, for rules")
