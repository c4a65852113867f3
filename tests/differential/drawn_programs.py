"""Programs drawn at random, without a compiler: a few tables whose keys have any width and kind.

Each table notes its result in the frame, so a packet shows every rule that it has met.
"""

import json
import random
from typing import NamedTuple

from finsy.proto import p4i, p4r

from tests.switch.grafting import do, field, header
from tests.switch.programs import load

KINDS = "exact", "ternary", "lpm", "range", "optional"
_AWKWARD_WIDTHS = 1, 3, 7, 8, 9, 12, 15, 16, 17, 24, 31, 32, 33, 48, 63, 64, 65, 127, 128
_PARAMETER = {"type": "runtime_data", "value": 0}
_STANDARD = "standard_metadata"


class KeyField(NamedTuple):
    header: str
    name: str
    width: int
    kind: str


class DrawnProgram:
    def __init__(self, seed, *, whole_bytes=False, kinds=KINDS):
        rng = self._rng = random.Random(seed)
        self._whole_bytes, self._kinds = whole_bytes, kinds
        self._p4info, self._actions, self._counters = p4i.P4Info(), [], []
        self.widths = {}
        """Of the fields that follow the Ethernet header, in order."""
        self.keys = {}
        """The fields of each table, by its id."""
        names = [f"t{number}" for number in range(rng.randint(2, 3))]
        ingress = [
            self._table(name, then) for name, then in zip(names, [*names[1:], None], strict=True)
        ]
        egress = [self._table("leave", None)]
        self.widths["padding"] = -sum(self.widths.values()) % 8 or 8
        self.config = p4r.ForwardingPipelineConfig(
            p4info=self._p4info, p4_device_config=json.dumps(self._json(ingress, egress)).encode()
        )

    def _width(self):
        width = self._rng.choice([self._rng.choice(_AWKWARD_WIDTHS), self._rng.randint(1, 128)])
        return width + -width % 8 * self._whole_bytes

    def _key(self, table):
        rng = self._rng
        kinds = [rng.choice(self._kinds) for _ in range(rng.choice([1, 1, 2, 2, 3]))]
        kinds = [k for n, k in enumerate(kinds) if k != "lpm" or k not in kinds[:n]]
        key = [KeyField("data", f"{table}_{n}", self._width(), k) for n, k in enumerate(kinds)]
        self.widths |= {each.name: each.width for each in key}
        others = [(_STANDARD, "egress_port" if table == "leave" else "ingress_port", 9)]
        others += [("data", "t0_note", self.widths["t0_note"])] if table != "t0" else []
        if rng.random() < 0.4 and not self._whole_bytes:
            extra = KeyField(
                *rng.choice(others), rng.choice(["ternary", "range", "range", "optional"])
            )
            key.insert(rng.randint(0, len(key)), extra)
        return key

    def _table(self, name, following):
        key, info = self._key(name), self._p4info.tables.add(size=100)
        number = len(self._p4info.tables)
        info.preamble.MergeFrom(p4i.Preamble(id=0x02000000 + number, name=name, alias=name))
        self.keys[info.preamble.id] = key
        for n, each in enumerate(key, start=1):
            info.match_fields.add(
                id=n, name=each.name, bitwidth=each.width, match_type=each.kind.upper()
            )
        counter = {"id": 0x13000000 + number, "name": f"{name}_counter"}
        self._p4info.direct_counters.add(
            preamble=counter, spec={"unit": "BOTH"}, direct_table_id=info.preamble.id
        )
        info.direct_resource_ids.append(counter["id"])
        self._counters.append(counter | {"id": number, "is_direct": True, "binding": name})
        actions = self._actions_of(name, info)
        kinds = [each.kind.replace("optional", "ternary") for each in key]
        default = {"action_id": actions[0]["id"], "action_data": ["0x00"], "action_const": False}
        return {
            "name": name,
            "id": number,
            "key": [
                {"match_type": kind, "name": each.name, "target": each[:2], "mask": None}
                for each, kind in zip(key, kinds, strict=True)
            ],
            "match_type": next(k for k in ("range", "ternary", "lpm", "exact") if k in kinds),
            "type": "simple",
            "max_size": info.size,
            "with_counters": True,
            "support_timeout": False,
            "direct_meters": None,
            "actions": [each["name"] for each in actions],
            "action_ids": [each["id"] for each in actions],
            "base_default_next": following,
            "next_tables": {each["name"]: following for each in actions},
            "default_entry": default | {"action_entry_const": False},
        }

    def _actions_of(self, table, info):
        width = self.widths[f"{table}_note"] = max(6, self._width())
        note, port = field("data", f"{table}_note"), field(_STANDARD, "egress_spec")
        bodies = {"note": (width, [do("assign", note, _PARAMETER)])}
        if table != "leave":
            bodies["send"] = 9, [do("assign", port, _PARAMETER), do("assign", note, 1)]
            bodies["deny"] = 0, [do("mark_to_drop", header(_STANDARD)), do("exit")]
        for name, (bits, body) in bodies.items():
            parameters = [{"name": "value", "bitwidth": bits}] * bool(bits)
            action = {"name": f"{table}_{name}", "id": len(self._actions)}
            self._actions.append(action | {"runtime_data": parameters, "primitives": body})
            preamble = action | {"id": 0x01000000 + len(self._actions), "alias": action["name"]}
            self._p4info.actions.add(preamble=preamble, params=[p | {"id": 1} for p in parameters])
            info.action_refs.add(id=preamble["id"])
        return self._actions[-len(bodies) :]

    def _json(self, ingress, egress):
        program = json.loads(load("plain_switch").p4_device_config)
        layouts = {
            _STANDARD: next(t for t in program["header_types"] if t["name"] == _STANDARD)["fields"],
            "ethernet": [["addresses", 96, False], ["ether_type", 16, False]],
            "data": [[name, width, False] for name, width in self.widths.items()],
        }
        program["header_types"] = [
            {"name": name, "id": n, "fields": fields}
            for n, (name, fields) in enumerate(layouts.items())
        ]
        program["headers"] = [
            {"name": name, "id": n, "header_type": name, "metadata": name == _STANDARD}
            for n, name in enumerate(layouts)
        ]
        start = {"name": "start", "id": 0, "transition_key": []}
        start["parser_ops"] = [
            do("extract", {"type": "regular", "value": h}) for h in ("ethernet", "data")
        ]
        start["transitions"] = [
            {"type": "default", "value": None, "mask": None, "next_state": None}
        ]
        program["parsers"][0] |= {"init_state": "start", "parse_states": [start]}
        program["deparsers"][0]["order"] = ["ethernet", "data"]
        first = {"name": "to_port_1", "id": len(self._actions), "runtime_data": []}
        first["primitives"] = [do("assign", field(_STANDARD, "egress_spec"), 1)]
        program |= {"actions": [*self._actions, first], "counter_arrays": self._counters}
        call = {"name": "first", "id": 99, "action_id": first["id"], "next_node": "t0"}
        arriving, leaving = program["pipelines"]
        arriving |= {
            "init_table": "first",
            "tables": ingress,
            "conditionals": [],
            "action_calls": [call],
        }
        leaving |= {"init_table": "leave", "tables": egress, "conditionals": []}
        return program
