"""Puts the skeleton around a program, and the detour into each table that can have one."""

from p4delegate.pipeline.analysis.detours import Analysis
from p4delegate.pipeline.marker import table_numbers
from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.compiled import Compiled
from p4delegate.pipeline.weaving.context import Context
from p4delegate.pipeline.weaving.editor import Editor
from p4delegate.pipeline.weaving.skeleton import Skeleton
from p4delegate.pipeline.weaving.statements import binary, call, is_valid
from p4delegate.pipeline.weaving.tables import WovenLookup
from p4delegate.pipeline.weaving.telemetry import Telemetry

WOVEN = "p4delegate"
"""A woven JSON has this in its `__meta__`."""


def weave(compiled: Compiled, analysis: Analysis, cpu_port: int) -> str:
    """Changes the program in place, and gives the prefix of the names that it added."""
    numbers = table_numbers(table.preamble.id for table in compiled.p4info.tables)
    editor = Editor(compiled)
    skeleton = Skeleton(editor, cpu_port)
    context = Context(editor, skeleton, analysis)
    key_bits = 8 * max([1, *(detour.lookup_bytes for detour in analysis.detours.values())])
    telemetry = Telemetry(editor, skeleton, len(numbers), key_bits)
    lookups = [
        WovenLookup(editor, skeleton, context, telemetry, detour, numbers[detour.table.id])
        for detour in analysis.detours.values()
    ]
    skeleton.keep([editor.variable("lookup", 1)])
    bmv2_json.redirect(editor.ingress, {each.detour.table.name: each.entrance for each in lookups})
    first = editor.ingress["init_table"]
    if statements := context.parsed.taking():
        first = editor.step("parsed_values", statements, first)
    hooks = _by_table(editor, skeleton, lookups) | {"program": first}

    start = programs_start = compiled.json["parsers"][0]["init_state"]
    if operations := context.before_the_parser():
        start = editor.state("first_values", operations, start)
    states: dict[str, str | None] = {
        "program": start,
        "resumed": editor.state("inherit", context.before_the_parser_resumes(), start),
        "guest": _extracting(editor, skeleton, "guest", {e.number: e.headers[:1] for e in lookups}),
        "home": _extracting(editor, skeleton, "home", {e.number: e.headers for e in lookups}),
    }
    added = {header for each in lookups for header in each.headers}
    compiled.json["deparsers"][0]["order"][:0] = sorted(added, reverse=True)  # lookups first
    skeleton.close(states, hooks)
    if context.arrival:
        context.arrival.divert_clones(programs_start)
    editor.pad_metadata()
    compiled.json["__meta__"][WOVEN] = {"prefix": editor.prefix}
    return editor.prefix


def _by_table(
    editor: Editor, skeleton: Skeleton, lookups: list[WovenLookup]
) -> dict[str, str | None]:
    """For each hook, a chain that picks the table's node. A marker that fits none is dropped."""
    drop = editor.step("unknown_table", [call("drop")], None)
    chains: dict[str, str | None] = dict.fromkeys(["attach", "look_up", "detach", "resume"], drop)
    for each in lookups:
        is_kept = binary(skeleton.field("table_number"), "==", each.number)
        is_marked = binary((skeleton.marker, "table_number"), "==", each.number)
        conditions = {
            "attach": is_kept,
            "look_up": binary(is_marked, "and", is_valid(each.headers[0])),
            "detach": binary(is_kept, "and", is_valid(each.headers[-1])),
            "resume": is_kept,
        }
        for hook, node in each.weave().items():
            chains[hook] = editor.branch(
                f"{hook}_is_{each.number}", conditions[hook], node, chains[hook]
            )
    return chains


def _extracting(
    editor: Editor, skeleton: Skeleton, name: str, headers: dict[int, list[str]]
) -> str:
    cases = {}
    for number, its in headers.items():
        operations = [call("extract", {"type": "regular", "value": each}) for each in its]
        cases[f"{number:#06x}"] = editor.state(f"{name}_{number}", operations, None)
    return editor.state(name, [], None, ((skeleton.marker, "table_number"), cases))
