"""Keeps the placement's indexes in step. What one function here does, another can undo."""

from operator import attrgetter

from p4delegate.core.state.overlaps.any_masks import AnyMasks
from p4delegate.core.state.overlaps.nested_masks import NestedMasks
from p4delegate.core.state.overlaps.queries import Bounds
from p4delegate.core.state.placement import (
    Delegation,
    Intake,
    PlacedRule,
    Placement,
    Shortcut,
    Table,
)
from p4delegate.model.order import FIRST_POSITION
from p4delegate.model.overlap_index import OverlapIndex
from p4delegate.model.rule import Rule


def link(placement: Placement, rule: PlacedRule) -> Bounds:
    owner = rule.owner
    if not owner.overlaps.accepts(rule.match):
        owner.overlaps = AnyMasks(owner.rules.values())
    owner.rules[rule.match, rule.priority] = placement.rules[rule.id] = rule
    owner.births[rule.born] += 1
    if rule.bits is not None:
        owner.measured_rules += 1
        owner.measured_bits += rule.bits
    return owner.overlaps.add(rule)


def unlink(placement: Placement, rule: PlacedRule) -> None:
    owner = rule.owner
    owner.overlaps.remove(rule)
    del owner.rules[rule.match, rule.priority], placement.rules[rule.id]
    if rule.bits is not None:
        owner.measured_rules -= 1
        owner.measured_bits -= rule.bits
    owner.births[rule.born] -= 1
    if not owner.births[rule.born]:
        del owner.births[rule.born]


def occupy(rule: PlacedRule, position: int, delegation: Delegation | None) -> None:
    """From wherever the rule is now, if anywhere."""
    if rule.is_installed:
        vacate(rule)
    rule.is_installed, rule.position, rule.delegation = True, position, delegation
    rule.owner.overlaps.restate(rule)
    if delegation:
        delegation.members[rule] = None
        delegation.bits += rule.bits or 0
        return
    rule.owner.at_home[rule] = None
    value = rule.match.value
    for layer in rule.owner.layers.values():
        for other in layer:
            region = other.region
            if value & region.mask == region.value and other.covers(rule):
                other.stayers[rule] = None


def relocate(rule: PlacedRule, position: int, delegation: Delegation | None) -> None:
    rule.holder.used -= 1
    occupy(rule, position, delegation)
    rule.holder.used += 1


def vacate(rule: PlacedRule) -> None:
    rule.is_installed = False
    if rule.delegation:
        del rule.delegation.members[rule]
        rule.delegation.bits = max(0, rule.delegation.bits - (rule.bits or 0))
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
    if delegation.layer not in owner.layers:
        owner.layers = dict(sorted({**owner.layers, delegation.layer: []}.items()))
    layer = owner.layers[delegation.layer]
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


def forget(placement: Placement, owner: Table) -> list[PlacedRule]:
    """Forgets all of a table's own entries, wherever they are, and gives the rules that it had."""
    rules = list(owner.rules.values())
    for delegation in list(owner.delegations()):
        delegation.remote.used -= len(delegation.members)
        deregister(placement, delegation)
        owner.used -= owner.aggregation_slots
    owner.used -= len(owner.at_home) + len(owner.shortcuts)
    for rule in rules:
        del placement.rules[rule.id]
    for each in owner.rules, owner.births, owner.at_home, owner.shortcuts:
        each.clear()
    owner.overlaps, owner.shortcut_index = NestedMasks(), OverlapIndex()
    owner.measured_bits = owner.measured_rules = 0
    owner.stuck_at, owner.first_unflushed = None, FIRST_POSITION
    return rules


def file_shortcut(shortcut: Shortcut) -> None:
    shortcut.owner.shortcuts[shortcut.match] = shortcut
    shortcut.owner.shortcut_index.add(shortcut, shortcut.match)


def unfile_shortcut(shortcut: Shortcut) -> None:
    del shortcut.owner.shortcuts[shortcut.match]
    shortcut.owner.shortcut_index.remove(shortcut)


def measure(rule: PlacedRule, bits: float) -> None:
    rise = bits - (rule.bits or 0)
    rule.owner.measured_rules += rule.bits is None
    rule.owner.measured_bits += rise
    if rule.delegation:
        rule.delegation.bits = max(0, rule.delegation.bits + rise)
    rule.bits = bits


def restate(placed: PlacedRule, rule: Rule, label: int) -> None:
    placed.rule, placed.label = rule, label
    placed.owner.overlaps.restate(placed)


def aim(rule: PlacedRule, position: int) -> None:
    """For a rule that is not installed yet: others keep to their side of it meanwhile."""
    rule.position = position
    rule.owner.overlaps.restate(rule)


def set_intake(delegation: Delegation, intake: Intake) -> None:
    delegation.intake = intake


def add_used(table: Table, slots: int) -> None:
    table.used += slots


def set_crowded(table: Table, period: int) -> None:
    table.last_crowded = period


def set_flushed(table: Table, up_to: int, first_unflushed: int) -> None:
    table.flushed_up_to, table.first_unflushed = up_to, first_unflushed
