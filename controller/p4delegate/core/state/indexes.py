"""Keeps the placement's indexes in step. What one function here does, another can undo."""

from operator import attrgetter

from p4delegate.core.state.placement import (
    Delegation,
    Intake,
    PlacedRule,
    Placement,
    Shortcut,
    Table,
)
from p4delegate.model.rule import Rule


def link(placement: Placement, rule: PlacedRule) -> None:
    owner = rule.owner
    for other in owner.index.overlapping(rule.match):
        higher, lower = (other, rule) if other.rank > rule.rank else (rule, other)
        higher.below[lower] = lower.above[higher] = None
    owner.index.add(rule, rule.match)
    owner.rules[rule.match, rule.rule.priority] = placement.rules[rule.rule.id] = rule
    owner.births[rule.born] += 1


def unlink(placement: Placement, rule: PlacedRule) -> None:
    owner = rule.owner
    while rule.above:
        del rule.above.popitem()[0].below[rule]
    while rule.below:
        del rule.below.popitem()[0].above[rule]
    owner.index.remove(rule)
    del owner.rules[rule.match, rule.rule.priority], placement.rules[rule.rule.id]
    owner.births[rule.born] -= 1
    if not owner.births[rule.born]:
        del owner.births[rule.born]


def occupy(rule: PlacedRule, position: int, delegation: Delegation | None) -> None:
    """From wherever the rule is now, if anywhere."""
    if rule.is_installed:
        vacate(rule)
    rule.is_installed, rule.position, rule.delegation = True, position, delegation
    if delegation:
        delegation.members[rule] = None
        return
    rule.owner.at_home[rule] = None
    value = rule.match.value
    for layer in rule.owner.layers.values():
        for other in layer:
            region = other.region
            if value & region.mask == region.value and other.covers(rule):
                other.stayers[rule] = None


def vacate(rule: PlacedRule) -> None:
    rule.is_installed = False
    if rule.delegation:
        del rule.delegation.members[rule]
        rule.delegation = None
        return
    del rule.owner.at_home[rule]
    for layer in rule.owner.layers.values():
        for delegation in layer:
            if rule in delegation.stayers:
                del delegation.stayers[rule]


def register(placement: Placement, delegation: Delegation) -> None:
    owner, (value, mask) = delegation.owner, delegation.region
    likely = [rule for rule in owner.at_home if rule.match.value & mask == value]
    delegation.stayers = dict.fromkeys(filter(delegation.covers, likely))
    layer = owner.layers.setdefault(delegation.layer, [])
    layer.append(delegation)
    layer.sort(key=attrgetter("priority"), reverse=True)
    delegation.remote.guests[delegation] = None
    placement.delegations[delegation.id] = delegation
    owner.has_lost_rules = bool(owner.lost)


def deregister(placement: Placement, delegation: Delegation) -> None:
    layers = delegation.owner.layers
    layers[delegation.layer].remove(delegation)
    if not layers[delegation.layer]:
        del layers[delegation.layer]
    del delegation.remote.guests[delegation], placement.delegations[delegation.id]
    delegation.owner.has_lost_rules = bool(delegation.owner.lost)


def file_shortcut(shortcut: Shortcut) -> None:
    shortcut.owner.shortcuts[shortcut.match] = shortcut
    shortcut.owner.shortcut_index.add(shortcut, shortcut.match)


def unfile_shortcut(shortcut: Shortcut) -> None:
    del shortcut.owner.shortcuts[shortcut.match]
    shortcut.owner.shortcut_index.remove(shortcut)


def restate(placed: PlacedRule, rule: Rule, label: int) -> None:
    placed.rule, placed.label = rule, label


def set_intake(delegation: Delegation, intake: Intake) -> None:
    delegation.intake = intake


def set_marks(table: Table, last_crowded: int, flushed_up_to: int) -> None:
    table.last_crowded, table.flushed_up_to = last_crowded, flushed_up_to
