"""Splices the compiled p4src/detour into a program.

before   the parser;  ingress;  egress
after    a marked frame:  the detour's parser, ingress and egress, which call the tables' hooks
         any other:       the parser;  the gate;  ingress;  egress
"""

import json
from collections.abc import Iterable

from finsy.proto import p4i

from p4delegate.pipeline.analysis.detours import ARRIVAL_TIME
from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.compiled import source_folder
from p4delegate.pipeline.reading.model import STANDARD, FieldName
from p4delegate.pipeline.weaving.editor import PREFIX, Editor
from p4delegate.pipeline.weaving.statements import operand

DEFAULT_CPU_PORT = 510
_TABLES = "links", "gate", "guests", "awaited", "charge", "exits"
_GENERATED = "tbl_"  # p4c wraps each run of statements in a table whose name begins so


class Skeleton:
    """Its hooks stay open until `close` is called."""

    def __init__(self, editor: Editor, cpu_port: int) -> None:
        self._editor, program, packet_out_bytes = (
            editor,
            editor.json,
            _packet_out_bytes(editor.p4info),
        )
        own = self._own = _load(editor.prefix, cpu_port)
        self.marker = editor.prefix + "marker"
        self._states = {each["name"]: each for each in own["parsers"][0]["parse_states"]}
        self._nodes = {
            name: node
            for control in own["pipelines"]
            for name, node in bmv2_json.nodes_of(control).items()
        }
        self._add_headers()
        self._kept = editor.add(program, "field_lists", own["field_lists"][0])
        self.keep([(STANDARD, "ingress_port")])
        if ARRIVAL_TIME in bmv2_json.headers_of(program).widths:
            self.keep([ARRIVAL_TIME])  # for a frame that is parsed again, having been no marker
        for each in bmv2_json.objects_in(own["actions"]):
            if each.get("op") in ("resubmit", "recirculate"):
                each["parameters"] = [operand(self._kept["id"])]
        self._operands_of("from_controller")[1]["value"][0] = 8 * packet_out_bytes
        self._operands_of("probe")[0] = operand(8 * packet_out_bytes)

    def field(self, name: str) -> FieldName:
        """One of `detour_t`."""
        return self._editor.prefix + "scalars", f"detour_t.{name}"

    def keep(self, fields: Iterable[FieldName]) -> None:
        """Through the detour's own resubmit and recirculation."""
        self._kept["elements"] += map(operand, fields)

    def suspension(self) -> list[Json]:
        name = self._editor.prefix + "suspend"
        return [*next(a for a in self._own["actions"] if a["name"] == name)["primitives"]]

    def after(self, hook: str) -> str | None:
        following: str | None = self._nodes[self._hook(hook)]["base_default_next"]
        return None if following == self._hook("actions") else following

    def close(self, states: dict[str, str | None], nodes: dict[str, str | None]) -> None:
        """Takes where each hook of the parser and of ingress leads."""
        editor, program, own = self._editor, self._editor.json, self._own
        hooks = {f"{editor.prefix}hook_{name}": state for name, state in states.items()}
        for state in (each for name, each in self._states.items() if name not in hooks):
            for transition in state["transitions"]:
                transition["next_state"] = hooks.get(
                    transition["next_state"], transition["next_state"]
                )
            editor.add(program["parsers"][0], "parse_states", state)
        program["parsers"][0]["init_state"] = own["parsers"][0]["init_state"]
        program["deparsers"][0]["order"][:0] = own["deparsers"][0]["order"]

        ids = {
            action["id"]: editor.add(program, "actions", action)["id"] for action in own["actions"]
        }
        self._publish(ids)
        first = {self._hook("program"): self._counting_links(nodes["program"])}
        self._splice("ingress", {self._hook(n): node for n, node in nodes.items()} | first, ids)
        egress = bmv2_json.control(program, "egress")["init_table"]
        entrances = (self._hook(name, "Egress") for name in ("program", "literal"))
        self._splice("egress", dict.fromkeys(entrances, egress), ids)

    def _hook(self, name: str, control: str = "Ingress") -> str:
        return f"{self._editor.prefix}Detour{control}.hook_{name}"

    def _operands_of(self, state: str) -> list[Json]:
        operands: list[Json] = self._states[self._editor.prefix + state]["parser_ops"][0][
            "parameters"
        ]
        return operands

    def _add_headers(self) -> None:
        """A compiler of another age may have given `standard_metadata` fewer fields."""
        editor, types = self._editor, {t["name"]: t["fields"] for t in self._own["header_types"]}
        for header in self._own["headers"]:
            fields = types[header["header_type"]]
            if header["name"] != STANDARD:
                editor.header(
                    header["name"].removeprefix(editor.prefix),
                    fields,
                    is_metadata=header["metadata"],
                )
                continue
            kind = next(h for h in editor.json["headers"] if h["name"] == STANDARD)["header_type"]
            theirs = next(t for t in editor.json["header_types"] if t["name"] == kind)["fields"]
            present = {field[0] for field in theirs}
            theirs += [
                f for f in fields if f[0] in ("mcast_grp", "priority") and f[0] not in present
            ]

    def _counting_links(self, then: str | None) -> str:
        """Plain packets and marked ones share the one table, and part again after it."""
        editor, links = self._editor, self._nodes[self._editor.prefix + "links"]
        is_plain = self._nodes[bmv2_json.control(self._own, "ingress")["init_table"]]["expression"]
        for outcome, marked in links["next_tables"].items():
            links["next_tables"][outcome] = editor.branch(
                f"{outcome}_plain", is_plain, then, marked
            )
        return str(links["name"])

    def _publish(self, ids: dict[int, int]) -> None:
        """Adds its counters to the program, and those and its tables to the P4Info."""
        editor, widths, tables = self._editor, bmv2_json.headers_of(self._own).widths, {}
        actions = {action["id"]: action for action in editor.json["actions"]}
        for spec in (self._nodes[editor.prefix + name] for name in _TABLES):
            table = tables[spec["name"]] = editor.publish_table(spec)
            for number, key in enumerate(spec["key"], start=1):
                width, kind = widths[bmv2_json.key_field(key)], p4i.MatchField.EXACT
                table.match_fields.add(id=number, name=key["name"], bitwidth=width, match_type=kind)
            for action in spec["action_ids"]:
                table.action_refs.append(editor.publish_action(actions[ids[action]]))
        for counter in self._own["counter_arrays"]:
            editor.add(editor.json, "counter_arrays", counter)
            editor.publish_counter(counter["name"], tables[counter["binding"]])

    def _splice(self, name: str, hooks: dict[str, str | None], ids: dict[int, int]) -> None:
        ours, theirs = (bmv2_json.control(each, name) for each in (self._own, self._editor.json))
        hooks = {self._hook("actions"): None, **hooks}
        bmv2_json.redirect(ours, hooks)
        for table in ours["tables"]:
            table["action_ids"] = [ids[each] for each in table["action_ids"]]
            table["default_entry"]["action_id"] = ids[table["default_entry"]["action_id"]]
        for table in (each for each in ours["tables"] if each["name"] not in hooks):
            if table["name"].startswith(self._editor.prefix + _GENERATED):
                self._editor.add(theirs, "action_calls", _as_a_call(table))
            else:
                self._editor.add(theirs, "tables", table)
        for node in ours["conditionals"]:
            self._editor.add(theirs, "conditionals", node)
        theirs["init_table"] = ours["init_table"]


def _as_a_call(table: Json) -> Json:
    """Returns a node that runs a generated table's one action, without the cost of a lookup."""
    (action_id,) = table["action_ids"]
    return {"name": table["name"], "action_id": action_id, "next_node": table["base_default_next"]}


def _packet_out_bytes(p4info: p4i.P4Info) -> int:
    headers = [h for h in p4info.controller_packet_metadata if h.preamble.name == "packet_out"]
    return (sum(field.bitwidth for header in headers for field in header.metadata) + 7) // 8


def _load(prefix: str, cpu_port: int) -> Json:
    """With the prefix before all its names, and with the switch's CPU port."""
    skeleton: Json = json.loads((source_folder() / "detour/compiled/main.json").read_text())
    groups = [
        skeleton[section] for section in ("headers", "actions", "counter_arrays", "field_lists")
    ]
    groups += [skeleton["parsers"][0]["parse_states"]]
    groups += [list(bmv2_json.nodes_of(control).values()) for control in skeleton["pipelines"]]
    for each in bmv2_json.objects_in(skeleton):
        # The first state selects on the port and the length together.
        for shift, digits in (0, 4), (32, 12):
            if each.get("value") == f"0x{DEFAULT_CPU_PORT << shift:0{digits}x}":
                each["value"] = f"0x{cpu_port << shift:0{digits}x}"
    text = json.dumps(skeleton)
    for name in {each["name"] for group in groups for each in group} - {STANDARD}:
        text = text.replace(f'"{name}"', f'"{prefix}{name.removeprefix(PREFIX)}"')
    renamed: Json = json.loads(text)
    return renamed
