"""What `check` says of a program: which tables are delegated, and what that costs."""

from typing import Any

from p4delegate.cli.tables import plain_table
from p4delegate.pipeline.bill import Cost
from p4delegate.pipeline.program import Program

Json = dict[str, Any]

_NEIGHBOURS = 4  # the arrays of counters and meters grow with the slots within reach


def report_on(program: Program) -> Json:
    """Returns the report as `check --json` prints it."""
    bill = program.bill([None] * _NEIGHBOURS)
    tables = list[Json]()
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
    return {
        "tables": tables,
        "added_bytes": max((table.added_bytes for table in program.tables.values()), default=0),
        "extra_link_bytes": program.extra_link_bytes,
        "adds": bill.total._asdict(),
        "plain": bill.plain._asdict(),
    }


def in_words(report: Json) -> str:
    tables = report["tables"]
    delegable = [each for each in tables if each["delegable"]]
    lines = [f"A P4 program. Tables: {len(tables)}, delegable: {len(delegable)}."]
    for each in tables:
        if each["delegable"]:
            lines.append(
                f"  {each['name']}: delegable; its detour adds {each['added_bytes']} bytes"
            )
        else:
            lines.append(f"  {each['name']}: passed through, since {each['reason']}")
    rows = [(each["name"], *each["adds"].values()) for each in delegable]
    shared = (
        total - sum(t["adds"][kind] for t in delegable) for kind, total in report["adds"].items()
    )
    rows += [("the detour itself", *shared), ("total", *report["adds"].values())]
    rows.append(("the program as it was", *report["plain"].values()))
    columns = ["weaving adds, for", *(kind.replace("_", " ") for kind in Cost._fields)]
    mtu = f"an MTU {report['extra_link_bytes']} bytes above the hosts'"
    return "\n".join(
        [
            *lines,
            "",
            plain_table(columns, rows),
            "",
            f"The counters and meters are for a switch that reaches {_NEIGHBOURS} others like it.",
            f"Links between switches need {mtu}.",
        ]
    )
