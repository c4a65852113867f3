"""What has happened before each node of a control, and what is still needed from there on."""

import graphlib
from collections import defaultdict
from typing import NamedTuple

from p4delegate.pipeline.analysis.effects import EffectFinder, Effects, Fields
from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import HIT, MISS, VALID, Json


class Node(NamedTuple):
    reads: Fields
    """To choose a branch."""
    branches: list[tuple[Effects, str | None]]
    """Each with the next node; None is the end."""


class ControlFlow:
    def __init__(self, program: Json, name: str, finder: EffectFinder) -> None:
        self._finder, self._control = finder, bmv2_json.control(program, name)
        self._meters = {each["name"]: each for each in program["meter_arrays"]}
        specs = bmv2_json.nodes_of(self._control)
        graph = {name: bmv2_json.successors(spec) for name, spec in specs.items()}
        last_first = graphlib.TopologicalSorter(graph).static_order()
        self._nodes = {name: self._node(specs[name]) for name in last_first}

    def all_effects(self) -> Effects:
        """Of all nodes together, in no order."""
        parts = [effects for node in self._nodes.values() for effects, _ in node.branches]
        parts += [Effects(reads=node.reads) for node in self._nodes.values()]
        return Effects(
            reads=Fields().union(*(each.reads for each in parts)),
            writes=Fields().union(*(each.writes for each in parts)),
            ops=frozenset[str]().union(*(each.ops for each in parts)),
        )

    def before(self) -> dict[str | None, Effects]:
        """The writes and operations on any path to each node. One that none reaches is left out."""
        past = {self._control["init_table"]: Effects()}
        for name, node in reversed(self._nodes.items()):
            for effects, following in node.branches if name in past else ():
                known = past.get(following, Effects())
                writes = known.writes | past[name].writes | effects.writes
                past[following] = Effects(
                    writes=writes, ops=known.ops | past[name].ops | effects.ops
                )
        return past

    def live(self, at_the_end: Fields) -> dict[str | None, Fields]:
        """The fields whose value on entry to each node may still be read."""
        live: dict[str | None, Fields] = defaultdict(lambda: at_the_end)
        for name, node in self._nodes.items():
            needs = (each.reads | (live[then] - each.overwrites) for each, then in node.branches)
            live[name] = node.reads.union(*needs)
        return live

    def _node(self, spec: Json) -> Node:
        if "expression" in spec:
            branches = [(Effects(), spec[side]) for side in ("true_next", "false_next")]
            return Node(self._finder.mentioned_in(spec["expression"]), branches)
        if "next_node" in spec:
            return Node(Fields(), [self._branch(spec["action_id"], spec["next_node"])])
        branches = [
            self._branch(action_id, then)
            for action_id, name in zip(spec["action_ids"], spec["actions"], strict=True)
            for then in {bmv2_json.after(spec, name, outcome) for outcome in (HIT, MISS)}
        ]
        if "default_entry" not in spec:
            branches.append(
                (Effects(), spec["next_tables"].get(MISS, spec.get("base_default_next")))
            )
        if meter := self._meters.get(spec.get("direct_meters")):
            colour = {(meter["result_target"][0], meter["result_target"][1])}
            branches = [
                (each._replace(writes=each.writes | colour), then) for each, then in branches
            ]
        keys = {bmv2_json.key_field(key) for key in spec["key"]}
        profiles = [
            p for p in self._control["action_profiles"] if p["name"] == spec.get("action_profile")
        ]
        reads = self._finder.mentioned_in(profiles) | keys
        return Node(reads | {(header, VALID) for header, _ in reads}, branches)

    def _branch(self, action_id: int, following: str | None) -> tuple[Effects, str | None]:
        effects = self._finder.actions[action_id]
        return effects, None if effects.exits else following
