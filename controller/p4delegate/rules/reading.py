"""Reads a file of rules. Its format is told from its content."""

import contextlib
import gc
import re
from collections.abc import Iterator
from pathlib import Path

from finsy.proto import p4i, p4r

from p4delegate.files import read_json, read_text
from p4delegate.formats import RULE_FILES, Format, format_of_file, unknown_format
from p4delegate.p4runtime.schema import table_schemas
from p4delegate.rules import routes
from p4delegate.rules.classbench import read_filter_set
from p4delegate.rules.commands.reading import read_commands
from p4delegate.rules.dead_rules import refuse_dead_rules
from p4delegate.rules.model import Filling, RuleFile
from p4delegate.rules.ovs_flows import read_flows
from p4delegate.rules.possible_keys import PossibleKeys
from p4delegate.rules.prefix_lists import from_list
from p4delegate.rules.prefixes import NO_NEXT_HOPS, add_prefixes
from p4delegate.rules.runtime_json import read_runtime_json
from p4delegate.rules.sheet import read_rule_sheet

_PREFIX_FORMATS = Format.PREFIXES, Format.IP_ROUTE, Format.IP_ROUTE_JSON, Format.BGPDUMP


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Pauses the garbage collector, which would walk through all rules again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_collections()
def read_rules(
    path: Path,
    program: p4r.ForwardingPipelineConfig | p4i.P4Info,
    filling: Filling | None = None,
    *,
    skips_bad_commands: bool = False,
) -> RuleFile:
    """Reads every line of a rule file whole, or raises `InputError`.

    A rule that can never match is an error too. A P4Info alone does not show which keys a user's
    program can produce, so give the whole compiled program where there is one.
    """
    if isinstance(program, p4i.P4Info):
        program = p4r.ForwardingPipelineConfig(p4info=program)
    form = format_of_file(path)
    filling = filling or Filling()
    if form in _PREFIX_FORMATS:  # each prefix is there once, and a longer one wins
        return _read_prefixes(path, form, program.p4info, filling)
    file = _read_entries(path, form, program.p4info, filling, skips_bad_commands)
    refuse_dead_rules(file, PossibleKeys(program), tests_headers=form is Format.OVS)
    return file


def _read_prefixes(path: Path, form: Format, p4info: p4i.P4Info, filling: Filling) -> RuleFile:
    file = RuleFile(path)
    keeps_next_hops = filling.next_hops is not None
    if form is Format.PREFIXES:
        listed = from_list(read_text(path), file, filling)
    elif form is Format.IP_ROUTE:
        listed = routes.from_ip_route(read_text(path), file, keeps_next_hops)
    elif form is Format.IP_ROUTE_JSON:
        listed = routes.from_ip_route_json(read_json(path), file, keeps_next_hops)
    else:
        listed = routes.from_bgpdump(read_text(path), file, keeps_next_hops)
    unit = "route" if form is Format.IP_ROUTE_JSON else "line"
    add_prefixes(file, listed, [*table_schemas(p4info).values()], filling, unit)
    if filling.action is None and not keeps_next_hops and form is not Format.PREFIXES:
        file.warnings.append(f"{path}: {NO_NEXT_HOPS}")
    return file


def _read_entries(
    path: Path, form: Format, p4info: p4i.P4Info, filling: Filling, skips_bad_commands: bool
) -> RuleFile:
    tables = [*table_schemas(p4info).values()]
    if form is Format.JSON:
        return read_runtime_json(read_json(path), path, tables)
    if form is Format.SHEET:
        return read_rule_sheet(path, tables)
    text = read_text(path)
    if form is Format.OVS:
        return read_flows(text, path, tables, filling)
    if form is Format.CLASSBENCH:
        return read_filter_set(text, path, tables, filling.call)
    has_only_comments = not re.search(r"(?m)^[ \t]*[^#/\s]", text)
    if form is Format.COMMANDS or (has_only_comments and skips_bad_commands):
        return read_commands(text, path, p4info, skips_bad=skips_bad_commands)
    raise unknown_format(path, f"{RULE_FILES}, for rules")
