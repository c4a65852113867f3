"""The default entries that a program starts with. Only newer P4Infos have them."""

from collections.abc import Mapping

from finsy.proto import p4r

from p4delegate.model.rule import Action
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.schema import TableSchema
from p4delegate.pipeline.reading.bmv2_json import Json


def initial_defaults(program: Json, tables: Mapping[int, TableSchema]) -> dict[int, p4r.Entity]:
    specs = {table["name"]: table for each in program["pipelines"] for table in each["tables"]}
    names = {action["id"]: action["name"] for action in program["actions"]}
    defaults = {number: messages.default_entry(number) for number in tables}
    for number, table in tables.items():
        call = specs[table.name].get("default_entry", {})
        for action in (
            a for a in table.actions.values() if a.name == names.get(call.get("action_id"))
        ):
            pairs = zip(call["action_data"], action.parameters, strict=True)
            arguments = tuple(int(text, 16) % (1 << each.width) for text, each in pairs)
            table.fill_action(defaults[number].table_entry, Action(action.id, arguments))
    return defaults
