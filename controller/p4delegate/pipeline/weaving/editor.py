"""Adds headers, actions, nodes and parser states to a program, and their entries to its P4Info."""

import json
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from itertools import accumulate, chain, count
from typing import Any

from finsy.proto import p4i

from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.compiled import Compiled
from p4delegate.pipeline.reading.model import FieldName
from p4delegate.pipeline.weaving.statements import When, flattened, operand

PREFIX = "detour_"
_Ids = p4i.P4Ids


class Editor:
    def __init__(self, compiled: Compiled) -> None:
        self.p4info, self.json = compiled
        self.ingress = bmv2_json.control(self.json, "ingress")
        text = json.dumps(self.json)
        prefixes = chain([PREFIX], (f"detour{number}_" for number in count(2)))
        self.prefix = next(each for each in prefixes if f'"{each}' not in text)
        """Of every name that is added. None of the program's own has it."""
        objects = bmv2_json.objects_in(self.json)
        self._ids = count(1 + max(each.get("id", 0) for each in objects))
        groups = [items for _, items in self.p4info.ListFields() if isinstance(items, Sequence)]
        self._p4info_ids = {
            item.preamble.id for items in groups for item in items if hasattr(item, "preamble")
        }
        self._metadata = self.header("state", [], is_metadata=True)

    def add(self, holder: Json, section: str, item: Json) -> Json:
        """Gives it an id of its own. Those of headers must be dense."""
        items = holder.setdefault(section, [])
        items.append(item | {"id": len(items) if section == "headers" else next(self._ids)})
        added: Json = items[-1]
        return added

    def header(self, name: str, fields: list[list[Any]], *, is_metadata: bool = False) -> str:
        """Unless it is there already."""
        name = self.prefix + name
        if all(each["name"] != name for each in self.json["headers"]):
            self.add(self.json, "header_types", {"name": name, "fields": fields})
            header = {"name": name, "header_type": name, "metadata": is_metadata, "pi_omit": True}
            self.add(self.json, "headers", header)
        return name

    def variable(self, name: str, width: int) -> FieldName:
        """A metadata field. Asking for it again may widen it."""
        fields = next(t for t in self.json["header_types"] if t["name"] == self._metadata)["fields"]
        if (known := next((field for field in fields if field[0] == name), None)) is None:
            fields.append(known := [name, 1, False])
        known[1] = max(known[1], width)
        return self._metadata, name

    def pad_metadata(self) -> None:
        """BMv2 aborts at the first packet unless metadata too is made of whole bytes."""
        kinds = {each["header_type"] for each in self.json["headers"] if each["metadata"]}
        for kind in (each for each in self.json["header_types"] if each["name"] in kinds):
            if missing := -sum(width for _, width, *_ in kind["fields"] if width != "*") % 8:
                kind["fields"].append([self.prefix + "padding", missing, False])

    def action(
        self, name: str, body: Iterable[Json | When], parameters: Mapping[str, int] = {}
    ) -> Json:
        data = [{"name": each, "bitwidth": width} for each, width in parameters.items()]
        action = {"name": self.prefix + name, "runtime_data": data, "primitives": flattened(body)}
        return self.add(self.json, "actions", action)

    def step(
        self, name: str, body: Iterable[Json | When], then: str | None, control: Json | None = None
    ) -> str:
        """A node that runs these statements; by default, in ingress."""
        node = {"name": self.prefix + name, "action_id": self.action(name, body)["id"]}
        added = self.add(control or self.ingress, "action_calls", node | {"next_node": then})
        return str(added["name"])

    def rewrite_ingress(self, ops: Container[str], change: Callable[[Json], list[Json]]) -> None:
        """Replaces each call of these primitives by several statements. Jumps keep their aims."""
        used = {number for table in self.ingress["tables"] for number in table["action_ids"]}
        used |= {node["action_id"] for node in self.ingress["action_calls"]}
        for action in (each for each in self.json["actions"] if each["id"] in used):
            parts = [change(each) if each["op"] in ops else [each] for each in action["primitives"]]
            starts = [0, *accumulate(map(len, parts))]
            for jump in (each for each in action["primitives"] if each["op"].startswith("_jump")):
                aim = jump["parameters"][-1]
                aim["value"] = hex(starts[min(int(aim["value"], 16), len(parts))])
            action["primitives"] = [*chain.from_iterable(parts)]

    def branch(
        self,
        name: str,
        condition: Json,
        if_true: str | None,
        if_false: str | None,
        control: Json | None = None,
    ) -> str:
        node = {"name": self.prefix + name, "expression": condition}
        node |= {"true_next": if_true, "false_next": if_false}  # type: ignore[dict-item]
        return str(self.add(control or self.ingress, "conditionals", node)["name"])

    def state(
        self,
        name: str,
        operations: list[Json],
        then: str | None,
        select: tuple[FieldName, Mapping[str, str]] | None = None,
    ) -> str:
        """`select` is a field, and the states for some of its values."""
        field, cases = select or (None, {})
        transitions: list[Json] = [
            *(
                {"type": "hexstr", "value": v, "mask": None, "next_state": s}
                for v, s in cases.items()
            ),
            {"type": "default", "value": None, "mask": None, "next_state": then},
        ]
        state = {"name": self.prefix + name, "parser_ops": operations, "transitions": transitions}
        key = [operand(field)] if field else []
        return str(
            self.add(self.json["parsers"][0], "parse_states", state | {"transition_key": key})[
                "name"
            ]
        )

    def preamble(self, kind: int, name: str, alias: str | None = None) -> p4i.Preamble:
        number = next(n for n in count(kind << 24 | 1) if n not in self._p4info_ids)
        self._p4info_ids.add(number)
        return p4i.Preamble(id=number, name=name, alias=alias or name)

    def publish_action(self, action: Json) -> p4i.ActionRef:
        """Actions of one name share an entry in the P4Info, as p4c's copies of one do."""
        known = [each for each in self.p4info.actions if each.preamble.name == action["name"]]
        if not known:
            known.append(
                self.p4info.actions.add(preamble=self.preamble(_Ids.ACTION, action["name"]))
            )
            for number, each in enumerate(action["runtime_data"], start=1):
                known[0].params.add(id=number, name=each["name"], bitwidth=each["bitwidth"])
        return p4i.ActionRef(id=known[0].preamble.id)

    def publish_table(self, table: Json, alias: str | None = None) -> p4i.Table:
        """Without its key and actions."""
        preamble = self.preamble(_Ids.TABLE, table["name"], alias)
        return self.p4info.tables.add(preamble=preamble, size=table["max_size"])

    def publish_counter(self, name: str, table: p4i.Table) -> None:
        preamble = self.preamble(_Ids.DIRECT_COUNTER, name)
        counter = self.p4info.direct_counters.add(
            preamble=preamble, direct_table_id=table.preamble.id
        )
        counter.spec.unit = p4i.CounterSpec.BOTH
        table.direct_resource_ids.append(preamble.id)
