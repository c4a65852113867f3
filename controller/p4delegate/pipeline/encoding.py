"""The core's entries as real table entries."""

import functools

from finsy.proto import p4r

from p4delegate.model.match import Match
from p4delegate.model.rule import Action
from p4delegate.model.writes import AggregationEntry, Entry, RuleEntry, Stray
from p4delegate.pipeline.marker import encode_route
from p4delegate.pipeline.program import Program
from p4delegate.pipeline.requirements import AGGREGATE_ACTION, FRESH_FIELD, SCOPE_FIELD

_CACHE_SIZE = 2048


class EntryEncoder:
    """Gives serialised parts of a `TableEntry`, which protobuf merges when they are joined.

    That is ten times quicker than setting fields one by one.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self._aggregate = program.table.action(AGGREGATE_ACTION)
        self._stencil = functools.lru_cache(_CACHE_SIZE)(self._make_stencil)
        self._hidden_key = functools.lru_cache(_CACHE_SIZE)(self._make_hidden_key)
        self._action = functools.lru_cache(_CACHE_SIZE)(self._make_action)

    def key(self, entry: Entry) -> bytes:
        """All but the priority."""
        if isinstance(entry, Stray):
            return entry.key
        value, mask = entry.match
        parts = [
            before + (value >> shift & full).to_bytes(size, "big") + after
            for before, shift, full, size, after in self._stencil(mask)
        ]
        if isinstance(entry, AggregationEntry):
            return b"".join(parts) + self._hidden_key(0, 1 << entry.layer)
        return b"".join(parts) + self._hidden_key(entry.delegation, 0)

    def action(self, entry: Entry) -> bytes:
        if isinstance(entry, AggregationEntry):
            arguments = entry.delegation, 1 << entry.layer, encode_route(entry.route)
            return self._action(Action(self._aggregate.id, arguments))
        assert isinstance(entry, RuleEntry)
        return self._action(entry.rule.action)

    def trust_port(self, port: int) -> p4r.Update:
        """Lets marked packets in at a port that faces another switch."""
        links = self._program.links_table
        update = p4r.Update(type=p4r.Update.INSERT)
        links.fill_key(update.entity.table_entry, links.layout.match(port=port), 0)
        links.fill_action(update.entity.table_entry, Action(next(iter(links.actions))))
        return update

    def _make_stencil(self, mask: int) -> list[tuple[bytes, int, int, int, bytes]]:
        """For each field that the mask tests: what goes around its value, and where that is."""
        stencil = []
        for field_id, (field, _) in self._program.visible_table.fields.items():
            if its_mask := field.of(Match(0, mask)).mask:
                size = (field.width + 7) // 8
                ternary = p4r.FieldMatch.Ternary(mask=its_mask.to_bytes(size, "big"))
                after, ternary.value = ternary.SerializeToString(), bytes(size)
                item = p4r.FieldMatch(field_id=field_id, ternary=ternary)
                before = p4r.TableEntry(match=[item]).SerializeToString()[: -size - len(after)]
                stencil.append((before, field.shift, field.full_mask, size, after))
        return stencil

    def _make_hidden_key(self, scope: int, fresh: int) -> bytes:
        table, entry = self._program.table, p4r.TableEntry()
        hidden: dict[str, int | tuple[int, int]] = {SCOPE_FIELD: scope, FRESH_FIELD: (fresh, fresh)}
        table.fill_key(entry, table.layout.match(**hidden), 0)
        return entry.SerializeToString()

    def _make_action(self, action: Action) -> bytes:
        entry = p4r.TableEntry()
        self._program.table.fill_action(entry, action)
        return entry.SerializeToString()
