"""What `check` says of a program: which tables are delegated, and what that costs."""

from typing import Any

from p4delegate.cli.tables import plain_table
from p4delegate.pipeline.bill import Cost, cost_of
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.sharing import why_not_shared

Json = dict[str, Any]

_NEIGHBOURS = 4  # the arrays of counters and meters grow with the slots within reach


def report_on(program: Program) -> Json:
    """Returns the report as `check --json` prints it."""
    bill = program.bill([None] * _NEIGHBOURS)
    tables = list[Json]()
    is_sharing = any(table.classes for table in program.tables.values())
    woven = program.for_switch(reach=[None] * _NEIGHBOURS).p4info if is_sharing else None
    for info in program.for_applications({}).tables:
        name, number = info.preamble.name, info.preamble.id
        tables.append({"name": name, "delegable": number in program.tables, "size": info.size})
        if table := program.tables.get(number):
            tables[-1] |= {
                "added_bytes": table.added_bytes,
                "adds": bill.by_table[number]._asdict(),
            }
        else:
            tables[-1]["reason"] = program.reasons[name]
        objection = why_not_shared(table.visible) if table else program.reasons[name]
        tables[-1] |= {"shareable": not objection, "is_shared": bool(table and table.classes)}
        if objection:
            tables[-1]["why_not_shareable"] = objection
        if woven and table and table.classes:
            cost = cost_of(woven, [table.classes.id])
            tables[-1]["class_table"] = {"size": cost.entries, "key_bits": cost.key_bits}
    return {
        "tables": tables,
        "added_bytes": max((table.added_bytes for table in program.tables.values()), default=0),
        "extra_link_bytes": program.extra_link_bytes,
        "adds": bill.total._asdict(),
        "plain": bill.plain._asdict(),
    }


def in_words(report: Json) -> str:
    """Returns the report as `check` prints it."""
    tables = report["tables"]
    delegable = [each for each in tables if each["delegable"]]
    lines = [f"A P4 program. Tables: {len(tables)}, delegable: {len(delegable)}."]
    for each in tables:
        lines += _about(each)
    rows = [row for each in delegable for row in _rows_of(each)]
    common = (
        total - sum(t["adds"][kind] for t in delegable) for kind, total in report["adds"].items()
    )
    rows += [("the detour itself", *common), ("total", *report["adds"].values())]
    rows.append(("the program as it was", *report["plain"].values()))
    columns = ["weaving adds, for", *(kind.replace("_", " ") for kind in Cost._fields)]
    mtu = f"an MTU {report['extra_link_bytes']} bytes above the hosts'"
    notes = []
    if any(each["is_shared"] for each in tables):
        notes.append('The class table is sized for such a switch too; "classes" sets another size.')
    return "\n".join(
        [
            *lines,
            "",
            plain_table(columns, rows),
            "",
            f"The counters and meters are for a switch that reaches {_NEIGHBOURS} others like it.",
            *notes,
            f"Links between switches need {mtu}.",
        ]
    )


def _about(table: Json) -> list[str]:
    """Returns the lines that say whether a table is delegated, and whether it can be shared."""
    if not table["delegable"]:
        return [f"  {table['name']}: passed through, since {table['reason']}"]
    lines = [f"  {table['name']}: delegable; its detour adds {table['added_bytes']} bytes"]
    if classes := table.get("class_table"):
        lines.append(
            f"    It is shared. Its class table has {classes['size']:,} entries,"
            f" with an exact key of {classes['key_bits']} bits."
        )
    elif not table["shareable"]:
        lines.append(f"    It cannot be shared, since {table['why_not_shareable']}.")
    return lines


def _rows_of(table: Json) -> list[tuple[Any, ...]]:
    """Returns a table's rows on the bill. Its class table gets one of its own."""
    cost = Cost(**table["adds"])
    if not (classes := table.get("class_table")):
        return [(table["name"], *cost)]
    rest = cost._replace(entries=cost.entries - classes["size"])
    return [(table["name"], *rest), ("its class table", *Cost(0, 0, classes["size"], 0, 0))]
