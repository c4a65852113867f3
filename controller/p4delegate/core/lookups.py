"""Works out what the switches do with a key, from the placement."""

from p4delegate.core.state.placement import Owner, Page
from p4delegate.model.fabric import Route
from p4delegate.model.match import Match
from p4delegate.model.rule import Rule


def look_up(owner: Owner, key: int) -> tuple[Rule | None, list[Route]]:
    """Returns the rule that wins, and the detours that the key takes if it has no shortcut."""
    rules = [owner.rule(n) for n in owner.index.overlapping(Match(key, -1))]
    rules = [rule for rule in rules if rule.match.has(key)]
    answers: dict[Page, int] = {}
    for rule in rules:
        page = owner.where[rule.id].page
        answers[page] = max(rule.rank, answers.get(page, 0))
    best = answers.get(owner.home.page, 0)
    asked: list[Page] = []
    near = (each for each in owner.delegations if each.cover.region.has(key))
    for delegation in sorted(near, key=lambda each: -each.cover.ceiling):
        if delegation.cover.ceiling > best and delegation.page not in asked:
            asked.append(delegation.page)
            best = max(best, answers.get(delegation.page, 0))
    winner = max(rules, key=lambda rule: rule.rank, default=None)
    return winner, [page.detour.route for page in asked]
