"""Tables for the terminal. However narrow that is, no word is broken."""

import contextlib
import shutil
import textwrap
import time
from collections.abc import Iterable, Iterator, Sequence

from p4delegate.cli.running_controller import Json, RunningController
from p4delegate.sharing_report import sharing_in_words
from p4delegate.troubles import troubles

_COUNTS = "rules", "own", "aggregation", "hosted", "shortcuts"
_GAP, _NARROWEST = "  ", 20


def say(text: str) -> None:
    """Prose, with its lines broken between words."""
    print("\n".join(_wrapped(line) for line in text.split("\n")), flush=True)


def status_view(controller: RunningController) -> str:
    status = controller.status()
    heading = f"Running on {controller.description_of_target}; planner: {status['planner']}."
    parts = [heading, table_use(status)]
    shared = status["shared_tables"]
    parts += [shared_pages(table, facts) for table, facts in shared.items()]
    delegated = (each["table"] for each in status["delegations"] if each["table"] not in shared)
    for table in dict.fromkeys(delegated):
        rows = [
            (" → ".join(d["route"]), d["rules"], round(d["bits_per_s"] / 1000), d["region"])
            for d in status["delegations"]
            if d["table"] == table
        ]
        listing = plain_table(("detour", "rules", "kbit/s", "region"), rows)
        parts.append(f"Delegations of {table}:\n{listing}")
    parts += ["No rules are delegated."] * (not (status["delegations"] or shared))
    for name, switch in status["switches"].items():
        for table, use in switch["tables"].items():
            if rows := [(each["rules"], each["region"]) for each in use["degraded_regions"]]:
                listing = plain_table(("rules", "region"), rows)
                dropped = f"{use['dropped']} packets dropped"
                parts.append(f"Degraded rules of {table} on {name}; {dropped}:\n{listing}")
    return "\n\n".join(filter(None, [*parts, "\n".join(map(_wrapped, _remarks(status)))]))


def shared_pages(table: str, shared: Json) -> str:
    """Returns a shared table's summary, and which members hold each of its pages."""
    summary = _wrapped(sharing_in_words(table, shared))
    rows = [
        (page["holders"][0], page["entries"], ", ".join(page["holders"][1:]) or "none")
        for page in shared["pages"]
    ]
    if not rows:
        return summary
    return f"{summary}\n{plain_table(('page on', 'entries', 'copies on'), rows)}"


def watch_status(controller: RunningController) -> None:
    from rich.live import Live
    from rich.text import Text

    with contextlib.suppress(KeyboardInterrupt), Live(auto_refresh=False) as screen:
        while True:
            screen.update(Text(status_view(controller)), refresh=True)
            time.sleep(1)


def table_use(status: Json) -> str:
    """Detours are shown only for the tables that packets have met lately."""
    by_table: dict[str, dict[str, Json]] = {}
    for name, switch in status["switches"].items():
        for table, use in switch["tables"].items():
            by_table.setdefault(table, {})[name] = use
    parts = []
    for table, uses in by_table.items():
        columns = ["switch", *_COUNTS, "slots used"]
        rows = [
            [name, *(use[count] for count in _COUNTS), f"{use['used']}/{use['capacity']}"]
            for name, use in uses.items()
        ]
        if any(use["recent_lookups"] for use in uses.values()):
            columns.append("detours/packet")
            for row, use in zip(rows, uses.values(), strict=True):
                row.append(f"{use['detours_per_packet']:.2f}" if use["recent_lookups"] else "-")
        remark = " (shared)" if table in status["shared_tables"] else ""
        parts.append(f"Table {table}{remark}:\n{plain_table(columns, rows)}")
    return "\n\n".join(parts)


def plain_table(columns: Sequence[str], rows: Iterable[Sequence[str | int]]) -> str:
    """Numbers stand to the right. Words in the last column go on in further lines."""
    cells = [[str(cell) for cell in row] for row in (columns, *rows)]
    by_column = [*zip(*cells, strict=True)]
    widths = [max(map(len, column)) for column in by_column]
    are_numbers = [not "".join(column[1:]).strip("0123456789./-") for column in by_column]
    lines = []
    for row in cells:
        *first, last = (
            cell.rjust(width) if is_number else cell.ljust(width)
            for cell, width, is_number in zip(row, widths, are_numbers, strict=True)
        )
        start = "".join(cell + _GAP for cell in first)
        lines.append((start + last if are_numbers[-1] else _wrapped(last, start)).rstrip())
    return "\n".join(lines)


def _remarks(status: Json) -> Iterator[str]:
    for name, switch in status["switches"].items():
        yield from [f"{name} is drained."] * (switch["state"] == "drained")
        yield from (f"{name}: {why}." for why in switch["full_tables"].values())
    yield from troubles(status)


def _wrapped(text: str, start: str = "") -> str:
    width = max(shutil.get_terminal_size().columns, len(start) + _NARROWEST)
    wrapper = textwrap.TextWrapper(width, start, " " * len(start))
    wrapper.break_long_words = wrapper.break_on_hyphens = False
    return wrapper.fill(text) or start
