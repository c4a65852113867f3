"""Says where a rule lives and why, or why it was refused."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from finsy.proto import p4r

from p4delegate.core.view import SharedEntry, View, Whereabouts
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule
from p4delegate.p4runtime.notation import format_action, format_match
from p4delegate.pipeline.woven_table import WovenTable
from p4delegate.runtime.admin.history import History, Refusal
from p4delegate.runtime.admin.status_socket import Json


@dataclass(frozen=True, slots=True)
class Explainer:
    view: View
    history: History
    table: WovenTable
    switch: str
    action_of: Callable[[Rule], p4r.TableAction]

    def about_rule(self, match: Match, priority: int | None) -> Json:
        """Explains the rule that is written so; failing that, the one that serves such packets."""
        padding = self.table.visible.padding

        def is_meant(each: Rule | Refusal) -> bool:
            return padding.written(each.match) == match and priority in (None, each.priority)

        covering = self.view.covering(self.table.key, self.switch, padding.matched(match))
        if same := list(filter(is_meant, covering)):
            return self.describe(same)
        for refusal in filter(is_meant, reversed(self.history.refusals)):
            if (refusal.table, refusal.switch) == (self.table.key, self.switch):
                return self._answer(self._key(refusal), "refused", None, _why_refused(refusal))
        return self.about_packets(match)

    def about_packets(self, keys: Match) -> Json:
        """Explains the best of the rules that match all of these keys."""
        return self.describe(self.view.covering(self.table.key, self.switch, keys))

    def _answer(self, rule: str | None, state: str, switch: str | None, why: str) -> Json:
        return {
            "table": self.table.visible.name,
            "rule": rule,
            "state": state,
            "switch": switch,
            "why": why,
        }

    def _key(self, rule: Rule | Refusal) -> str:
        priority = f"priority {rule.priority}, " if self.table.visible.needs_priority else ""
        visible = self.table.visible
        return priority + format_match(visible.layout, visible.padding.written(rule.match))

    def describe(self, rivals: list[Rule]) -> Json:
        if not rivals:
            return self._answer(None, "absent", None, "No rule covers that.")
        rule = max(rivals, key=lambda each: each.precedence)
        text = f"{self._key(rule)}: {format_action(self.table.visible, self.action_of(rule))}"
        place = self.view.whereabouts(self.table.key, self.switch, rule)
        if place.shared:
            return self._describe_shared(text, place, place.shared)
        if (away := place.delegation) is None:
            return self._answer(text, "home", self.switch, self._why_home(place))
        region = format_match(self.table.visible.layout, away.entry.cover.region)
        if not away.route.hops:
            why = (
                "It is degraded: its table failed, no other has room, and its packets are dropped."
            )
            return self._answer(text, "degraded", None, why)
        way = " → ".join(away.route.switches)
        why = f"It is on {away.route.remote}, since its region, {region}, takes the detour {way}."
        if opening := self.history.openings.get((away.table, away.entry.detour)):
            why += f" That opened {_ago(opening.time)}: {opening.why}."
        why += _about_shortcuts(place.shortcuts)
        return self._answer(text, "delegated", away.route.remote, why)

    def _describe_shared(self, text: str, place: Whereabouts, entry: SharedEntry) -> Json:
        """Says which switch answers for a member's rule, and what else its entry is."""
        state, switch, way = self._way_to(place, entry)
        class_name = f"{entry.class_number:#018x}"
        others = [name for name in entry.members if name != self.switch]
        why = f"The table is shared. {_about_holders(entry.holders)} {way}"
        why += f" The entry has the class {class_name}, which {self.switch} maps to this action."
        if others:
            why += f" It also stands for a rule of {', '.join(others)}."
        if count := entry.inner_entries:
            why += (
                f" Other members have longer prefixes inside it ({count:,}). Their entries may lie"
                f" elsewhere, and give {self.switch} the same action."
            )
        facts = {"class": class_name, "holders": entry.holders, "members": entry.members}
        return self._answer(text, state, switch, why) | {"shared": facts}

    def _way_to(self, place: Whereabouts, entry: SharedEntry) -> tuple[str, str | None, str]:
        """Returns a shared entry's state for this member, the switch that answers, and words."""
        if self.switch in self.view.obstacles.down:
            return "degraded", None, f"It is degraded, since {self.switch} is down."
        if self.switch in entry.holders:
            return "home", self.switch, f"So {self.switch} answers for it at home."
        if not (place.delegation and self.view.works(place.delegation.route)):
            words = f"It is degraded: {self.switch} cannot reach it, and drops its packets."
            return "degraded", None, words
        route = place.delegation.route
        words = f"Its packets take the detour {' → '.join(route.switches)}."
        return "delegated", route.remote, words + _about_shortcuts(place.shortcuts)

    def _why_home(self, place: Whereabouts) -> str:
        use, start = self.view.use(self.table.key, self.switch), f"It is at home on {self.switch}"
        if place.is_pinned:
            return f"{start}, since it is pinned."
        if not use.aggregation:
            return (
                f"{start}, which has no need to delegate ({use.used} of {use.capacity} slots used)."
            )
        if place.is_in_a_delegated_region:
            return f"{start}. Its region has a detour, but only as many rules move as have to."
        return f"{start}, since it lies in no region that has a detour."


def _about_holders(holders: list[str]) -> str:
    if not holders:
        return "The rule's entry is on no switch, for lack of room."
    first, *copies = holders
    further = f", and copied on {', '.join(copies)}" if copies else ""
    return f"The rule's entry is on {first}{further}."


def _about_shortcuts(count: int) -> str:
    if not count:
        return ""
    return f" Its busy keys take none, thanks to {count} shortcut{'s' * (count > 1)}."


def _why_refused(refusal: Refusal) -> str:
    tables = ", ".join(f"{name} {used}/{size}" for name, (used, size) in refusal.tables.items())
    why = f"It was refused {_ago(refusal.time)}. The tables within reach were at {tables}."
    if shared := refusal.shared:
        return (
            f"{why} The table is shared: it had {shared.entries:,} entries, and its class table"
            f" was at {shared.classes:,}/{shared.class_slots:,}. The cause: {refusal.cause}."
        )
    why += " Each keeps one slot free for moves."
    if any(size - used > 2 for used, size in refusal.tables.values()):
        why += f" The free slots could not be used: {refusal.cause}."
    return why


def _ago(moment: float) -> str:
    return f"{time.time() - moment:.0f} s ago"
