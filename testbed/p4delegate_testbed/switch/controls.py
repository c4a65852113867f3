"""Translates a program's actions, ingress and egress into Python source."""

from collections.abc import Iterator

from p4delegate.model.match import KeyLayout, Match
from p4delegate.model.rule import MAX_PRIORITY
from p4delegate_testbed.switch.expressions import (
    Json,
    Translator,
    UnsupportedError,
    concatenation,
    function,
)
from p4delegate_testbed.switch.tables import Call, Entry, Table


def make_table(spec: Json, translator: Translator) -> Table:
    if spec["type"] != "simple":
        raise UnsupportedError(f"the action profile of {spec['name']}")
    for key in spec["key"]:
        if key["match_type"] not in ("exact", "lpm", "ternary"):
            raise UnsupportedError(f"the {key['match_type']} match in {spec['name']}")
    table = Table(spec["max_size"], _call(spec["default_entry"]))
    layout = KeyLayout(
        (str(i), translator.slot(key["target"]).width) for i, key in enumerate(spec["key"])
    )
    has_priorities = spec["match_type"] == "ternary"
    for entry in spec.get("entries", ()):
        priority = MAX_PRIORITY - entry["priority"] if has_priorities else 0
        table.add(Entry(_match(entry["match_key"], layout), priority, _call(entry["action_entry"])))
    return table


def control_source(program: Json, translator: Translator) -> Iterator[str]:
    """A function for each node, which returns the next one. They start at `ingress` and `egress`.

    `tables` must list the tables of both controls, in the program's order.
    """
    for action in program["actions"]:
        body = [line for each in action["primitives"] for line in translator.statements(each)]
        yield function(f"action{int(action['id'])}(f, p)", body)

    tables = [table for control in program["pipelines"] for table in control["tables"]]
    branches = [branch for control in program["pipelines"] for branch in control["conditionals"]]
    names = {node["name"]: f"node{i}" for i, node in enumerate([*tables, *branches])}
    names[None] = "None"
    for index, table in enumerate(tables):
        yield function(f"{names[table['name']]}(f)", _apply(index, table, names, translator))
    for branch in branches:
        condition = translator.value(branch["expression"])
        choice = f"{names[branch['true_next']]} if {condition} else {names[branch['false_next']]}"
        yield function(f"{names[branch['name']]}(f)", [f"return {choice}"])

    for index, table in enumerate(tables):
        pairs = zip(table["action_ids"], table["actions"], strict=True)
        following = table["next_tables"]
        items = [f"{int(i)}: (action{int(i)}, {names[following.get(name)]})" for i, name in pairs]
        yield f"actions{index} = {{{', '.join(items)}}}"
    for control in "ingress", "egress":
        first = next(each["init_table"] for each in program["pipelines"] if each["name"] == control)
        yield f"{control} = {names[first]}"


def _apply(
    index: int, table: Json, names: dict[str | None, str], translator: Translator
) -> list[str]:
    parts = []
    for key in table["key"]:
        slot = translator.slot(key["target"])
        mask = int(key["mask"], 16) if key["mask"] else -1
        parts.append((f"(f[{slot.at}] & {mask})", slot.width))
    look_up = f"tables[{index}].look_up({concatenation(parts)}, f[{translator.length}])"
    lines = [
        f"hit = {look_up if parts else None}",
        f"action, p = (hit or tables[{index}].default).call",
        f"run, following = actions{index}[action]",
        "if run(f, p): return None",
    ]
    following = table["next_tables"]
    if "__HIT__" in following:
        hit, miss = names[following["__HIT__"]], names[following["__MISS__"]]
        return [*lines, f"return {hit} if hit else {miss}"]
    return [*lines, "return following"]


def _call(spec: Json) -> Call:
    return Call(spec["action_id"], tuple(int(text, 16) for text in spec["action_data"]))


def _match(keys: list[Json], layout: KeyLayout) -> Match:
    fields = {}
    for field, key in zip(layout, keys, strict=True):
        mask = int(key["mask"], 16) if "mask" in key else field.full_mask
        if "prefix_length" in key:
            mask &= ~(mask >> key["prefix_length"])
        fields[field.name] = int(key["key"], 16), mask & field.full_mask
    return layout.match(**fields)
