"""On first contact with a switch, takes the entries that it has as acknowledged rules."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.pipeline.decoding import EntryDecoder
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.requirements import AGGREGATE_ACTION
from p4delegate.pipeline.tags import read_tag


class Adopted(NamedTuple):
    switch: str
    entry: p4r.TableEntry
    """As an application would have written it."""
    rule_id: int | None
    """The one in its tag, if a controller whose journal is gone wrote it."""


def adoptable(
    program: Program,
    decoder: EntryDecoder,
    newcomers: Sequence[str],
    tables: Mapping[str, Sequence[p4r.TableEntry]],
) -> Iterator[Adopted]:
    """The newcomers' rules, wherever they are, each once. Of equal ones, the older comes first."""
    aggregate = program.table.action(AGGREGATE_ACTION).id
    parsed = [(name, e, *decoder.parts(e)) for name, entries in tables.items() for e in entries]
    owners = {action.arguments[0]: name for name, *_, action in parsed if action.id == aggregate}
    seen = set()
    for name, entry, match, scope, _, action in parsed:
        tag, owner = read_tag(entry.metadata), owners.get(scope.value, "") if scope.value else name
        priority = tag.priority if tag else entry.priority
        if action.id == aggregate or owner not in newcomers or (owner, match, priority) in seen:
            continue
        seen.add((owner, match, priority))
        rule = p4r.TableEntry()
        program.visible_table.fill_key(rule, match, priority)
        program.visible_table.fill_action(rule, action)
        if tag is None:
            rule.metadata, rule.idle_timeout_ns = entry.metadata, entry.idle_timeout_ns
        yield Adopted(owner, rule, tag.rule_id if tag else None)
