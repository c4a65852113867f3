"""Says when a table's layout is worth planning anew, and puts the question to the planner."""

import random
from dataclasses import dataclass, field

from p4delegate.core.moving.migration import free_layers, hosts_of, is_migrating, most_overhead
from p4delegate.core.state.placement import Table
from p4delegate.planning.layout import LayoutProblem, PlannedPage

_SAMPLE = 20_000  # rules; a page's size is then known to about one per cent
_LAYERS = 4  # of the eleven: on its way in it shares them with the old layout, and maybe with bands
_STEADY = 0.01  # of the rules: by less than this, the table has not grown or shrunk in a period
_NEWS = 0.02  # of the rules: fewer writes cannot have changed the best layout much


@dataclass(slots=True)
class LayoutWatch:
    """Follows one table. A plan made while that is loading would be outdated at once."""

    owner: Table
    writes: int = 0
    """The application's. A recovery counts as one for each rule."""
    _at_last_period: tuple[int, int] = (0, 0)
    """The writes and the rules."""
    _writes_when_asked: int = 0
    _away_when_asked: int = 0
    """That changes without writes too: for shortcuts, or when the back is emptied."""
    _writes_when_moved: float = field(default=float("-inf"))

    def note_move(self) -> None:
        self._writes_when_moved = self.writes

    def ask_again(self) -> None:
        self._writes_when_asked = 0

    def end_period(self) -> LayoutProblem | None:
        owner, rules = self.owner, len(self.owner.rules)
        (writes, earlier), self._at_last_period = self._at_last_period, (self.writes, rules)
        is_settled = abs(rules - earlier) <= _STEADY * rules and not is_migrating(owner)
        # Under churn, the rules must have been replaced once before they all move again.
        is_paid_for = writes == self.writes or self.writes - self._writes_when_moved >= 2 * rules
        away = rules - len(owner.front.members)
        news = max(self.writes - self._writes_when_asked, abs(away - self._away_when_asked))
        has_news = news > _NEWS * rules
        is_sound = all(owner.network.is_welcome(page.route) for page in owner.pages)
        if (
            owner.pages
            and owner.is_laid_out
            and is_settled
            and is_paid_for
            and has_news
            and is_sound
        ):
            self._writes_when_asked, self._away_when_asked = self.writes, away
            return _problem(owner)
        return None


def _problem(owner: Table) -> LayoutProblem:
    away = [rule for rule in owner.rules if not rule.pages[0].is_ahead]
    picks = sorted(random.Random(0).sample(range(len(away)), min(len(away), _SAMPLE)))
    hosts = hosts_of(owner)
    return LayoutProblem(
        owner.name,
        owner.switch,
        [away[n].match for n in picks],
        [away[n].rank for n in picks],
        len(away) / len(picks) if picks else 1,
        hosts,
        [(PlannedPage(p.region, p.floor, p.route), p.layer) for p in owner.pages],
        min(free_layers(owner), _LAYERS),
        owner.most_pages - len(owner.pages) - owner.aggregation_slots,
        most_overhead(owner, hosts),
    )
