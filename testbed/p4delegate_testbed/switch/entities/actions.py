"""Converts between the P4Info's actions and the program's, which go together by name."""

from collections.abc import Mapping

from finsy.proto import p4r

from p4delegate.model.rule import Action
from p4delegate.p4runtime.schema import ActionSchema
from p4delegate_testbed.switch.dataplane.actions import Call
from p4delegate_testbed.switch.entities.common import known, refused


class Actions:
    """Those of one table, or of one action profile."""

    def __init__(
        self,
        schemas: Mapping[int, ActionSchema],
        program_ids: Mapping[str, int],
        program_names: Mapping[int, str],
    ) -> None:
        self._schemas = schemas
        self._program_ids = program_ids
        by_name = {schema.name: schema for schema in schemas.values()}
        self._by_program_id = {i: by_name[n] for i, n in program_names.items() if n in by_name}

    def parse(self, action: p4r.Action) -> Call:
        return self.call(known(self._schemas, action.action_id).parse(action))

    def call(self, action: Action) -> Call:
        name = self._schemas[action.id].name
        if name not in self._program_ids:
            raise refused(f"in the program, {name} is not an action of this table")
        return Call(self._program_ids[name], action.arguments)

    def describe(self, call: Call, target: p4r.Action) -> None:
        """Leaves `target` unset if the P4Info does not have the action."""
        if schema := self._by_program_id.get(call.action):
            # The program's own entries may have negative arguments.
            pairs = zip(call.arguments, schema.parameters, strict=True)
            schema.fill(target, tuple(value & (1 << p.width) - 1 for value, p in pairs))
