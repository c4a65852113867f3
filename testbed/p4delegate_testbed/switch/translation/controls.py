"""Translates ingress and egress: a function for each node, which returns the next one."""

from p4delegate_testbed.switch.dataplane.actions import NO_CALL
from p4delegate_testbed.switch.dataplane.resources import key_field
from p4delegate_testbed.switch.dataplane.state import ENTRY_LENGTH, Json
from p4delegate_testbed.switch.translation.actions import action_body
from p4delegate_testbed.switch.translation.expressions import Expressions
from p4delegate_testbed.switch.translation.primitives import Primitives
from p4delegate_testbed.switch.translation.source import concatenation

_NODE_KINDS = ("tables", "conditionals", "action_calls")


class Controls:
    def __init__(self, program: Json, primitives: Primitives, expressions: Expressions) -> None:
        self._program = program
        self._primitives = primitives
        self._expressions = expressions
        self._source, self._resources = expressions.source, expressions.resources
        nodes = [node for kind in _NODE_KINDS for node in self._all(kind)]
        self._nodes = {None: "None"} | {node["name"]: f"node{i}" for i, node in enumerate(nodes)}
        self._actions = {NO_CALL.action: self._source.function("f, p", [])}

    def define(self) -> dict[str, Json]:
        """The first nodes are `ingress` and `egress`. Gives all, by their functions' names."""
        nodes, source = self._nodes, self._source
        for action in self._program["actions"]:
            body = action_body(action["primitives"], self._primitives, self._expressions)
            self._actions[action["id"]] = source.function("f, p", body)
        for branch in self._all("conditionals"):
            condition = self._expressions.value(branch["expression"])
            yes, no = nodes[branch.get("true_next")], nodes[branch.get("false_next")]
            source.define(nodes[branch["name"]], "f", [f"return {yes} if {condition} else {no}"])
        for call in self._all("action_calls"):
            run, following = self._actions[call["action_id"]], nodes[call.get("next_node")]
            source.define(nodes[call["name"]], "f", [f"if not {run}(f, ()): return {following}"])
        for table in self._all("tables"):
            source.define(nodes[table["name"]], "f", self._apply(table))
        for table in self._all("tables"):
            source.add(f"{nodes[table['name']]}_actions = {self._choices(table)}")
        first = {each["name"]: each["init_table"] for each in self._program["pipelines"]}
        for control in "ingress", "egress":
            source.add(f"{control} = {nodes[first[control]]}")
        return {nodes[each["name"]]: each for kind in _NODE_KINDS for each in self._all(kind)}

    def _all(self, kind: str) -> list[Json]:
        return [node for control in self._program["pipelines"] for node in control.get(kind, ())]

    def _apply(self, spec: Json) -> list[str]:
        table = self._source.bind(self._resources.tables[spec["name"]])
        look_up = f"{table}.look_up({self._key(spec)}, f[{ENTRY_LENGTH}])"
        lines = [f"hit = {look_up if spec['key'] else None}"]
        if name := spec.get("direct_meters"):
            meter = next(each for each in self._program["meter_arrays"] if each["name"] == name)
            target = {"type": "field", "value": meter["result_target"]}
            metering = self._primitives.metering(self._resources.meters[name], "hit.meter", target)
            lines.append(f"if hit: {metering}")
        call = "hit.target"
        if spec["type"] != "simple":
            profile = self._source.bind(self._resources.profiles[spec["action_profile"]])
            call = (
                f"{profile}.resolve(hit.target, f, {self._source.bind(self._resources.port_is_up)})"
            )
        lines += [
            f"action, p = {call} if hit else {table}.default.target",
            f"run, following = {self._nodes[spec['name']]}_actions[action]",
            "if run(f, p): return None",
        ]
        following = spec["next_tables"]
        if "__HIT__" in following:
            hit, miss = self._nodes[following["__HIT__"]], self._nodes[following["__MISS__"]]
            return [*lines, f"return {hit} if hit else {miss}"]
        return [*lines, "return following"]

    def _key(self, spec: Json) -> str:
        parts = []
        for name, field in map(key_field, spec["key"]):
            header = self._expressions.layout.headers[name]
            place = self._expressions.field([name, field])
            is_there = header.is_metadata or place.slot.at == header.valid
            bits = place.bits if is_there else f"(f[{header.valid}] and {place.bits})"
            parts.append((bits, place.slot.width))
        table = self._resources.tables[spec["name"]]
        is_masked = table.key_mask.bit_count() < table.layout.width
        return concatenation(parts) + (f" & {table.key_mask:#x}" if is_masked else "")

    def _choices(self, spec: Json) -> str:
        """For each action that the table may choose, its function and the next node."""
        resources = self._resources
        default = resources.tables[spec["name"]].initial_default.action
        ids = {NO_CALL.action, default, *spec["action_ids"]}
        if spec["type"] != "simple":
            ids.update(resources.profiles[spec["action_profile"]].action_ids.values())
        items = []
        for i in ids:
            name = resources.action_names.get(i)
            following = spec["next_tables"].get(name, spec.get("base_default_next"))
            items.append(f"{int(i)}: ({self._actions[i]}, {self._nodes[following]})")
        return f"{{{', '.join(items)}}}"
