"""Says where a rule lives and why, or why it was refused."""

import time
from dataclasses import dataclass

from p4delegate.core.view import View, Whereabouts
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule
from p4delegate.p4runtime.notation import format_match, format_value
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.runtime.admin.history import History, Refusal
from p4delegate.runtime.admin.status_socket import Json


@dataclass(frozen=True, slots=True)
class Explainer:
    view: View
    history: History
    table: TableSchema
    switch: str

    def about_rule(self, match: Match, priority: int | None) -> Json:
        """The one with this very match; failing that, the one that serves such packets."""

        def is_meant(each: Rule | Refusal) -> bool:
            return each.match == match and priority in (None, each.priority)

        if same := list(filter(is_meant, self.view.rules(self.table.name, self.switch))):
            return self._describe(same)
        for refusal in filter(is_meant, reversed(self.history.refusals)):
            if (refusal.table, refusal.switch) == (self.table.name, self.switch):
                return _answer(self._key(refusal), "refused", None, _why_refused(refusal))
        return self.about_packets(match)

    def about_packets(self, keys: Match) -> Json:
        rules = self.view.rules(self.table.name, self.switch)
        return self._describe([rule for rule in rules if rule.match.contains(keys)])

    def _key(self, rule: Rule | Refusal) -> str:
        return f"priority {rule.priority}, {format_match(self.table.layout, rule.match)}"

    def _describe(self, rivals: list[Rule]) -> Json:
        if not rivals:
            return _answer(None, "absent", None, "No rule covers that.")
        rule = max(rivals, key=lambda each: each.rank)
        action = self.table.actions[rule.action.id]
        pairs = zip(action.parameters, rule.action.arguments, strict=True)
        arguments = ", ".join(str(format_value(value, p.width)) for p, value in pairs)
        text = f"{self._key(rule)}: {action.alias}({arguments})"
        place = self.view.whereabouts(self.table.name, rule.id)
        if (away := place.behind) is None:
            return _answer(text, "home", self.switch, self._why_home(place))
        if not away.route.hops:
            why = (
                "It is degraded: its table failed, no other has room, and its packets are dropped."
            )
            return _answer(text, "degraded", None, why)
        region, way = format_match(self.table.layout, away.match), " → ".join(away.route.switches)
        why = f"It is on {away.route.remote}, since its region, {region}, takes the detour {way}."
        if opening := self.history.openings.get((away.table, away.delegation)):
            why += f" That opened {_ago(opening.time)}: {opening.why}."
        return _answer(text, "delegated", away.route.remote, why)

    def _why_home(self, place: Whereabouts) -> str:
        use, start = self.view.use(self.table.name, self.switch), f"It is at home on {self.switch}"
        if place.is_pinned:
            return f"{start}, since it is pinned."
        if not use.aggregation:
            return (
                f"{start}, which has no need to delegate ({use.used} of {use.capacity} slots used)."
            )
        if place.is_in_a_delegated_region:
            return f"{start}. Its region has a detour, but only as many rules move as have to."
        return f"{start}, since it lies in no region that has a detour."


def _answer(rule: str | None, state: str, switch: str | None, why: str) -> Json:
    return {"rule": rule, "state": state, "switch": switch, "why": why}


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
