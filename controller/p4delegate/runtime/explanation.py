"""Says where a rule lives and why, or why it was refused."""

from __future__ import annotations

import time

from p4delegate.core.placement import PlacedRule, Switch, by_rank
from p4delegate.model.match import Match
from p4delegate.model.values import format_match, format_value
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.runtime.history import History, Refusal
from p4delegate.runtime.report import Json


def explain(
    switch: Switch, match: Match, priority: int | None, table: TableSchema, history: History
) -> Json:
    """About the rule with this very match; failing that, the one that serves such packets."""
    same = [
        r for r in switch.rules.values() if r.match == match and priority in (None, r.rule.priority)
    ]
    if not same:
        for refusal in reversed(history.refusals):
            if (refusal.switch, refusal.match) == (switch.name, match) and priority in (
                None,
                refusal.priority,
            ):
                rule = f"priority {refusal.priority}, {format_match(table.layout, match)}"
                return {
                    "rule": rule,
                    "state": "refused",
                    "switch": None,
                    "why": _why_refused(refusal),
                }
    return describe(max(same, key=by_rank) if same else best_rule(switch, match), table, history)


def best_rule(switch: Switch, keys: Match) -> PlacedRule | None:
    serving = (rule for rule in switch.rules.values() if rule.match.contains(keys))
    return max(serving, key=by_rank, default=None)


def describe(placed: PlacedRule | None, table: TableSchema, history: History) -> Json:
    if placed is None:
        return {"rule": None, "state": "absent", "switch": None, "why": "No rule covers that."}
    rule, action = placed.rule, table.actions[placed.rule.action.id]
    pairs = zip(action.parameters, rule.action.arguments, strict=True)
    call = f"{action.alias}({', '.join(str(format_value(value, p.width)) for p, value in pairs)})"
    text = f"priority {rule.priority}, {format_match(table.layout, rule.match)}: {call}"
    away, home = placed.delegation, placed.owner
    if away is None:
        return {"rule": text, "state": "home", "switch": home.name, "why": _why_home(placed)}
    if not away.route.hops:
        why = "It is degraded: its table failed and no other has room, so its packets are dropped."
        return {"rule": text, "state": "degraded", "switch": None, "why": why}
    region, way = format_match(table.layout, away.region), " → ".join(away.route.switches)
    why = f"It is on {away.remote.name}, since its region, {region}, takes the detour {way}."
    if opening := history.openings.get(away.id):
        why += f" That opened {_ago(opening.time)}: {opening.why}."
    return {"rule": text, "state": "delegated", "switch": away.remote.name, "why": why}


def _why_home(rule: PlacedRule) -> str:
    home, start = rule.owner, f"It is at home on {rule.owner.name}"
    if rule.is_pinned:
        return f"{start}, since it is pinned."
    if not home.layers:
        return (
            f"{start}, which has no need to delegate ({home.used} of {home.capacity} slots used)."
        )
    if any(rule in delegation.stayers for delegation in home.delegations()):
        return f"{start}. Its region has a detour, but only as many rules move as have to."
    return f"{start}, since it lies in no region that has a detour."


def _why_refused(refusal: Refusal) -> str:
    tables = ", ".join(f"{name} {used}/{size}" for name, (used, size) in refusal.tables.items())
    why = f"It was refused {_ago(refusal.time)}. The tables within reach were at {tables}."
    why += " Each keeps one slot free for moves."
    if any(size - used > 2 for used, size in refusal.tables.values()):
        why += (
            " No region could be moved to the free slots: pins, templates or overlaps forbade it."
        )
    return why


def _ago(moment: float) -> str:
    return f"{time.time() - moment:.0f} s ago"
