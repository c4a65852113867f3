"""Works out what the switches do with a key, from the placement."""

from p4delegate.core.state.placement import Owner
from p4delegate.model.fabric import Route
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule


def look_up(owner: Owner, key: int) -> tuple[Rule | None, list[Route]]:
    """Returns the rule that wins, and the detours that the key takes if it has no shortcut."""
    source = owner.source
    key |= owner.own_bits
    rules = [source.rule(n) for n in source.index.overlapping(Match(key, -1))]
    rules = [rule for rule in rules if rule.match.has(key)]
    answers: dict[str, int] = {}
    for rule in rules:
        for holder in source.where[rule.id].page.holders:
            answers[holder.switch] = max(rule.rank, answers.get(holder.switch, 0))
    best = answers.get(owner.switch, 0)
    asked: dict[str, Route] = {}
    for cover, detour in sorted(owner.aggregation_rules_for(key), key=lambda e: -e.cover.ceiling):
        if cover.ceiling > best and detour.route.remote not in asked:
            asked[detour.route.remote] = detour.route
            best = max(best, answers.get(detour.route.remote, 0))
    winner = max(rules, key=lambda rule: rule.rank, default=None)
    return winner, list(asked.values())
