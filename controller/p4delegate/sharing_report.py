"""A shared table's state, as `status` and `fit` both give it: as JSON, and in words."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from p4delegate.core.view import SharingFacts


def sharing_as_json(facts: "SharingFacts") -> dict[str, Any]:
    """Returns the facts as `status --json` has them. A page's first holder is its own switch."""
    return {
        "members": list(facts.members),
        "entries": facts.entries,
        "copies": facts.copies,
        "fewest_holders": facts.fewest_holders,
        "classes": facts.classes,
        "class_slots": facts.class_slots,
        "pages": [page._asdict() for page in facts.pages],
    }


def sharing_in_words(name: str, shared: Mapping[str, Any]) -> str:
    """Returns a few sentences about a shared table, given its JSON."""
    summary = (
        f"{name} is shared by {len(shared['members'])} switches: {shared['entries']:,} entries,"
        f" in {shared['classes']:,} classes of {shared['class_slots']:,}."
    )
    holders = shared["fewest_holders"]
    if not shared["entries"]:
        return summary
    if holders == 0:
        return f"{summary} Some entries are on no switch."
    if holders > 1:
        return f"{summary} Each entry is on at least {holders} switches."
    return f"{summary} {'Not every' if shared['copies'] else 'No'} entry has a copy."
