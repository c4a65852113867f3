"""Tables for the terminal."""

import contextlib
import time
from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table

from p4delegate.cli.running_controller import Json, RunningController


def console() -> Console:
    """Names from users' files are text, not markup."""
    return Console(markup=False, highlight=False, emoji=False)


def status_view(controller: RunningController) -> Group:
    status = controller.status()
    heading = f"Running on {controller.description_of_target}; planner: {status['planner']}."
    delegations = [
        (" → ".join(d["route"]), d["table"], d["region"], d["rules"], round(d["bits_per_s"] / 1000))
        for d in status["delegations"]
    ]
    columns = "delegation", "table", "region", "rules", "kbit/s"
    listing = plain_table(columns, delegations) if delegations else "No rules are delegated."
    return Group(heading, table_use(status), listing, *_troubles(status))


def watch_status(controller: RunningController) -> None:
    with (
        contextlib.suppress(KeyboardInterrupt),
        Live(console=console(), auto_refresh=False) as screen,
    ):
        while True:
            screen.update(status_view(controller), refresh=True)
            time.sleep(1)


def _troubles(status: Json) -> Iterator[str]:
    for name, switch in status["switches"].items():
        if switch["state"] != "up":
            yield f"{name} is {switch['state']}."
        if count := switch["degraded"]:
            yield f"{name} has {count} degraded rules: their packets are dropped."
    for a, b in status["cut_links"]:
        yield f"The link between {a} and {b} is cut."


def table_use(status: Json) -> Table:
    counts = "rules", "own", "aggregation", "hosted", "shortcuts", "used", "capacity"
    tables = [
        (n, t, use) for n, each in status["switches"].items() for t, use in each["tables"].items()
    ]
    rows = [
        (name, table, *(use[count] for count in counts), f"{use['detours_per_packet']:.2f}")
        for name, table, use in tables
    ]
    return plain_table(("switch", "table", *counts, "detours a packet"), rows)


def plain_table(columns: Sequence[str], rows: Iterable[Sequence[str | int]]) -> Table:
    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD)
    for index, name in enumerate(columns):
        is_number = all(isinstance(row[index], int) for row in rows)
        table.add_column(name, justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    return table
