"""Plans a table's layout in a few ways, and keeps the best if it beats the present one."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from p4delegate.model.cover import Cover, Selector
from p4delegate.planning.layout.assignment import HOME, Assigner, Shares
from p4delegate.planning.layout.cutting import Cutter
from p4delegate.planning.layout.problem import Group, Holder, Layout, LayoutProblem
from p4delegate.planning.layout.samples import KeySample, RuleSets, highest_of

_GROUPS = 32  # each costs every packet some time in the directory, and more gain little
_GROUPS_PER_HOLDER = 2  # with fewer, they cannot be packed
_SHARES_OF_HOME = 0, 0.5, 0.85
"""How much of the home table each trial gives to the highest rules, before it cuts the others."""
_LEAST_GAIN = 0.01  # of the present cost; the samples cannot tell a smaller one
_NO_LATER_RULE = Selector(highest=0)


def plan_layout(problem: LayoutProblem) -> Layout | None:
    """Returns a layout, or None if none was found that is worth the moves."""
    rules = RuleSets(problem)
    holders = _useful_holders(problem, len(rules.rules))
    if sum(holder.room for holder in holders) < len(rules.rules):
        return None
    if len(holders) == 1:
        return _layout(rules, [(Selector(), problem.home, rules.bitmaps.everything)])
    keys = KeySample(rules, problem.keys[::2], seed=0)
    cutter = Cutter(rules, keys)
    assigner = Assigner(rules, cutter, keys.count, holders, problem.move_cost)

    # A plan suits the keys that it was made from, so it is judged on others.
    fresh = KeySample(rules, problem.keys[1::2], seed=1)

    def cost(shares: Shares) -> float:
        remote = zip(holders[HOME + 1 :], shares[HOME + 1 :], strict=True)
        directory = ((holder.switch, part.cover) for holder, parts in remote for part in parts)
        at_home = sum(part.rules for part in shares[HOME])
        return _detour_cost(problem, fresh, directory, at_home) + assigner.moving_cost(shares)

    best = min(_trials(problem, rules, cutter, assigner, holders), key=cost, default=None)
    present = _detour_cost(problem, fresh, problem.directory, rules.now_on.get(problem.home, 0))
    if best is None or not (problem.is_overfull or cost(best) <= (1 - _LEAST_GAIN) * present):
        return None
    shares = zip(holders, best, strict=True)
    return _layout(rules, [(p.selector, h.switch, p.rules) for h, parts in shares for p in parts])


def _layout(rules: RuleSets, groups: Sequence[tuple[Selector, str, int]]) -> Layout:
    moves = defaultdict[tuple[str, str], list[int]](list)
    for _, target, chosen in groups:
        for source, there in rules.now_on.items():
            if source != target and chosen & there:
                moves[source, target] += [rule.id for rule in rules.listed(chosen & there)]
    return Layout([Group(s, switch, rules.listed(chosen)) for s, switch, chosen in groups], moves)


def _useful_holders(problem: LayoutProblem, count: int) -> list[Holder]:
    """Returns the cheapest that have room for all, with their costs relative to the nearest.

    A last resort has only the room that the others lack.
    """
    home, *others = problem.holders
    holders = [home]
    lacking = count - home.room
    for holder in (each for each in others if each.room > problem.aggregation_slots):
        is_as_good = holder.cost == holders[-1].cost and not holder.is_last_resort
        if lacking > 0 or is_as_good:
            lacking += problem.aggregation_slots
            holders.append(holder._replace(room=lacking) if _is_ample(holder, lacking) else holder)
            lacking -= holders[-1].room
    return [each._replace(cost=each.cost / _unit(problem)) for each in holders]


def _is_ample(holder: Holder, lacking: int) -> bool:
    return holder.is_last_resort and holder.room > lacking


def _unit(problem: LayoutProblem) -> float:
    return min((holder.cost for holder in problem.holders[HOME + 1 :]), default=1)


def _trials(
    problem: LayoutProblem,
    rules: RuleSets,
    cutter: Cutter,
    assigner: Assigner,
    holders: Sequence[Holder],
) -> Iterator[Shares]:
    spare_slots = sum(holder.room for holder in holders) - len(rules.rules)
    remotes = len(holders) - 1
    most = min(problem.most_aggregation_rules, max(_GROUPS, _GROUPS_PER_HOLDER * remotes))
    if problem.aggregation_slots:
        most = min(most, max(remotes, spare_slots))
    trials: list[tuple[int, float | None]] = [(most, share) for share in _SHARES_OF_HOME]
    trials.append((min(most, _GROUPS_PER_HOLDER * remotes), 0))
    earlier_groups = min(len(problem.selectors), len(problem.directory))
    if earlier_groups:
        trials.append((earlier_groups, None))  # it keeps the last layout's groups
    attempt = partial(_attempt, problem, rules, cutter, assigner, holders, set())
    outcomes = []
    for groups, share in trials:
        if outcome := attempt(groups, share, groups):
            outcomes.append(outcome)
            slots = groups + 2 * outcome.lacking_slots
            if groups < slots <= spare_slots and (roomier := attempt(groups, share, slots)):
                outcomes.append(roomier)
    # The groups of one that lacks slots would be merged, and cost more than they seem to.
    fitting = [each for each in outcomes if not each.lacking_slots]
    return (each.shares for each in fitting or outcomes)


class _Attempt(NamedTuple):
    shares: Shares
    lacking_slots: int
    """For its aggregation rules, at home."""


def _attempt(
    problem: LayoutProblem,
    rules: RuleSets,
    cutter: Cutter,
    assigner: Assigner,
    holders: Sequence[Holder],
    tried: set[tuple[int, int, int]],
    groups: int,
    share: float | None,
    foreseen: int,
) -> _Attempt | None:
    """Cuts and assigns the rules, with room at home for `foreseen` aggregation rules."""
    # A rule of the highest rank never causes a detour from home, so it is best left there.
    highest = ~rules.up_to_rank(rules.ranks[-1] - 1) & rules.now_on.get(problem.home, 0)
    room = [holder.room for holder in holders]
    room[HOME] -= problem.aggregation_slots * foreseen + rules.immovable.bit_count()
    staying = rules.immovable | highest_of(highest & ~rules.immovable, max(0, room[HOME]))
    room[HOME] -= (staying ^ rules.immovable).bit_count()
    if room[HOME] < 0 or not (movable := rules.bitmaps.everything ^ staying):
        return None
    if share is None:
        parts = cutter.as_before(movable, problem.selectors)
    else:
        rest, *top = cutter.by_rank(cutter.part(Selector(), movable), int(share * room[HOME]))
        if (groups, foreseen, rest.rules) in tried:
            return None
        tried.add((groups, foreseen, rest.rules))
        parts = top + cutter.cut(rest, groups, largest=max(room[HOME + 1 :]))
    if len(parts) > problem.most_aggregation_rules + 1:
        return None
    shares = assigner.assign(parts, room)
    if (further := _further_slots(problem, shares, foreseen)) > 0:
        room[HOME] -= further
        if room[HOME] >= 0 and sum(room) >= movable.bit_count():
            shares = assigner.assign(parts, room)
            further = _further_slots(problem, shares, foreseen + further)
        if further > 0 and share is None:
            return None
    if staying:
        shares[HOME].append(cutter.part(_NO_LATER_RULE, staying))
    return _Attempt(shares, max(0, further))


def _further_slots(problem: LayoutProblem, shares: Shares, foreseen: int) -> int:
    """Returns the slots at home that aggregation rules take beyond the foreseen ones."""
    return problem.aggregation_slots * (sum(map(len, shares[HOME + 1 :])) - foreseen)


def _detour_cost(
    problem: LayoutProblem, keys: KeySample, directory: Iterable[tuple[str, Cover]], at_home: int
) -> float:
    """Returns what a packet's detours cost on average, given the set of the rules at home."""
    askers = defaultdict[str, int](int)
    for switch, cover in directory:
        askers[switch] |= keys.sent_on(cover, at_home)
    costs = {holder.switch: holder.cost / _unit(problem) for holder in problem.holders}
    return sum(costs[switch] * its.bit_count() for switch, its in askers.items()) / keys.count
