"""Tells what a captured marker says: the page that is asked, and the best answer so far."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.model.rule import DEFAULT_ACTION, Action
from p4delegate.model.sharing import CLASS
from p4delegate.p4runtime.notation import format_action
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.answers import Answers, lookup_bytes
from p4delegate.pipeline.marker import FIXED_BYTES, PHASES, read_marker
from p4delegate_testbed.network.keeper_client import Json

_PHASES_IN_WORDS = {
    "outbound": "asks {page}",
    "hit": "{page} had an answer",
    "miss": "{page} had no answer",
}


class HomeTable(NamedTuple):
    """What it takes to read the answers for one table of a marker's home switch."""

    visible: TableSchema
    stored: TableSchema
    """The schema of its entries. It is `visible`, unless the table is shared."""
    classes: Mapping[int, Action]
    """The home switch's action for each class, if the table is shared."""


def facts_of(frame: bytes, table_with: Callable[[int], HomeTable | None]) -> Json:
    """Returns a marker as `trace --json` prints it. `table_with` takes a table's number."""
    fields = read_marker(frame)
    phase = "probe" if fields["is_probe"] else PHASES[fields["phase"]]
    facts: Json = {
        "phase": phase,
        "page": fields["scope"],
        "pages_asked": fields["asked"].bit_count(),
        "hops_left": fields["ahead" if phase == "outbound" else "behind"],
        "in_port": fields["in_port"],
        "port": 0,
        "group": 0,
    }
    table = table_with(fields["table_number"])
    if table is None:
        return facts
    stored = table.stored
    carried = int.from_bytes(frame[FIXED_BYTES:][: lookup_bytes(stored)], "big")
    answer = Answers(stored).unpack(carried >> stored.layout.width)
    action, rank, _ = answer or (DEFAULT_ACTION, 0, 0)
    facts |= {"table": table.visible.alias, "is_shared": stored.has_classes, "rank": rank}
    if action.id == CLASS:
        (number,) = action.arguments
        facts["class"] = f"{number:016x}"
        action = table.classes.get(number, DEFAULT_ACTION)
    return facts | _answer(table.visible, action) if rank else facts


def _answer(table: TableSchema, action: Action) -> Json:
    if action == DEFAULT_ACTION:
        return {"answer": "the default action"}
    if table.profile_id:
        return {"answer": "a choice from the action profile"}
    table.fill_action(meant := p4r.TableEntry(), action)
    names = [parameter.name for parameter in table.actions[action.id].parameters]
    arguments = zip(names, action.arguments, strict=True)
    exits = {name: value for name, value in arguments if name in ("port", "group")}
    return exits | {"answer": format_action(table, meant.action)}


def in_words(marker: Json) -> str:
    """Returns what `facts_of` has found, as a part of a line."""
    if marker["phase"] not in _PHASES_IN_WORDS or "table" not in marker:
        return str(marker["phase"])
    page = f"page {marker['page']} of {marker['table']}"
    if marker["is_shared"]:  # its scope then names a detour, and no page
        page = f"a page of the shared table {marker['table']}"
    doing = _PHASES_IN_WORDS[marker["phase"]].format(page=page)
    answer = marker.get("answer", "none")
    if "class" in marker:
        answer = f"class {marker['class']}, which at home means {answer}"
    return f"{doing}; best answer so far: {answer}"


def note_outcomes(hops: Sequence[Json], degraded: Container[str]) -> None:
    """Adds a note to the last hop of each lookup: the pages asked, and the action that runs.

    `degraded` has the switches with rules that are in no table.
    """
    marked = [hop for hop in hops if "table" in hop.get("marker", ())]
    asked: list[str] = []
    for number, hop in enumerate(marked, start=1):
        marker = hop["marker"]
        switch = hop["to"].rpartition("-p")[0]
        if marker["hops_left"]:
            continue
        if marker["phase"] == "outbound":
            asked = [*asked[: marker["pages_asked"] - 1], switch]
        elif number == len(marked) or marked[number]["marker"]["pages_asked"] == 1:
            action = "the default action"
            if "answer" in marker:
                action = f"the best answer: {marker['answer']}"
            doubt = ", unless a degraded rule could beat it" if switch in degraded else ""
            hop["notes"] = [f"{switch} has asked {' and '.join(asked)}, and runs {action}{doubt}."]
