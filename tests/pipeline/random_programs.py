"""Small random v1model programs, with rules and frames, made without a compiler.

They have the headers, the parser and the egress of tests/chain, and an ingress of their own.
"""

import json
import random

from finsy.proto import p4i, p4r

from p4delegate.model.match import Match, Range, RangeMatch
from p4delegate.model.rule import Action
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.schema import TableSchema
from tests.support import chain
from tests.switch.grafting import add_branch, add_call, add_node, do, expression, field, header

KEYS = [
    *(["exact"], ["exact", "exact"], ["lpm"], ["exact", "lpm"], ["ternary"]),
    *(["ternary", "ternary"], ["exact", "ternary"], ["range"], ["range", "optional"]),
]
PORT = field("standard_metadata", "egress_spec")
REPLICATION = "packet_replication_engine_entry"


class RandomProgram:
    def __init__(self, seed):
        rng = self._rng = random.Random(seed)
        program = self._program = json.loads(chain.CONFIG.p4_device_config)
        scalars = program["header_types"][0]["fields"]
        self._metadata = {
            name.partition("a_t.")[2].strip("_0123456789"): (field("scalars", name), width)
            for name, width, *_ in scalars
            if "a_t." in name
        }
        self._writable = [*self._metadata.values(), (field("data", "id"), 16)]
        self._writable += [(field("data", "kind"), 8), (field("report", "in_length"), 16)]
        self._readable = [*self._writable, (field("standard_metadata", "ingress_port"), 9)]
        self._readable += [(field("standard_metadata", "packet_length"), 32)]
        self._p4info = p4i.P4Info()
        self.updates = [u for u in chain.setting(rng, 0)[1] if u.entity.HasField(REPLICATION)]
        self._clear_ingress()
        nodes = [None]
        for number in range(rng.randint(2, 6)):
            nodes.append(rng.choice([self._table] * 3 + [self._branch])(f"n{number}", nodes[-2:]))
        first = add_call(program, "first", [do("assign", PORT, 1)], nodes[-1])
        program["pipelines"][0]["init_table"] = first
        self._drop_unreached()
        self.config = p4r.ForwardingPipelineConfig(
            p4info=self._p4info, p4_device_config=json.dumps(program).encode()
        )
        self.frames = [chain.packet(rng, serial) for serial in range(16)]

    def _clear_ingress(self):
        program = self._program
        program["pipelines"][0] |= {"tables": [], "conditionals": [], "action_profiles": []}
        for section in "counter_arrays", "meter_arrays":
            program[section] = [each for each in program[section] if not each["is_direct"]]

    def _drop_unreached(self):
        ingress = self._program["pipelines"][0]
        nodes = {
            n["name"]: n for k in ("tables", "conditionals", "action_calls") for n in ingress[k]
        }
        reached = ["first"]
        for name in reached:
            text = json.dumps(nodes[name])
            reached += [other for other in nodes if f'"{other}"' in text and other not in reached]
        gone = [table for table in self._p4info.tables if table.preamble.name not in reached]
        ids = {table.preamble.id for table in gone}
        self.updates = [u for u in self.updates if u.entity.table_entry.table_id not in ids]
        for table in gone:
            self._p4info.tables.remove(table)
        for kind in "tables", "conditionals":
            ingress[kind] = [node for node in ingress[kind] if node["name"] in reached]

    def _branch(self, name, following):
        bit = expression(self._rng.choice(self._readable)[0], "&", 1)
        return add_branch(
            self._program, name, expression(bit, "==", 1), following[0], following[-1]
        )

    def _table(self, name, following):
        rng, kinds = self._rng, self._rng.choice(KEYS)
        fields = rng.sample([*self._readable, (field("tag", "value"), 16)], len(kinds))
        table = self._p4info.tables.add(size=100)
        table.preamble.id, table.preamble.name = 0x02000000 + len(self._p4info.tables), name
        key = []
        for number, (kind, (target, width)) in enumerate(zip(kinds, fields, strict=True), start=1):
            table.match_fields.add(
                id=number, name=f"f{number}", bitwidth=width, match_type=kind.upper()
            )
            kind = kind.replace("optional", "ternary")
            key.append(
                {"match_type": kind, "name": f"f{number}", "target": target["value"], "mask": None}
            )
        actions = [self._action(f"{name}_{n}", table) for n in range(rng.randint(1, 3))]
        outcomes = rng.choice([["__HIT__", "__MISS__"], [each["name"] for each in actions]])
        add_node(
            self._program,
            "tables",
            name,
            key=key,
            match_type=next(k for k in ("range", "ternary", "lpm", "exact") if k in kinds),
            type="simple",
            max_size=100,
            with_counters=False,
            support_timeout=False,
            direct_meters=None,
            actions=[each["name"] for each in actions],
            action_ids=[each["id"] for each in actions],
            base_default_next=following[-1],
            next_tables={outcome: rng.choice([*following, following[-1]]) for outcome in outcomes},
            default_entry={
                "action_id": actions[0]["id"],
                "action_data": ["0x03"],
                "action_const": False,
                "action_entry_const": False,
            },
        )
        self._add_rules(TableSchema(self._p4info, table))
        return name

    def _action(self, name, table):
        body = [s for _ in range(self._rng.randint(1, 4)) for s in self._statements()]
        body += [do("exit")] if self._rng.random() < 0.1 else []
        actions, parameter = self._program["actions"], {"name": "p", "bitwidth": 8}
        actions.append(
            {"name": name, "id": len(actions), "runtime_data": [parameter], "primitives": body}
        )
        preamble = {"id": 0x01000000 + len(actions), "name": name}
        self._p4info.actions.add(preamble=preamble, params=[{"id": 1, **parameter}])
        table.action_refs.add(id=preamble["id"])
        return actions[-1]

    def _statements(self):
        rng, trail = self._rng, self._metadata["trail"][0]
        (target, width), (source, _) = rng.choice(self._writable), rng.choice(self._readable)
        mixed = expression(source, rng.choice("+^"), {"type": "local", "value": 0})
        noted = expression(expression(expression(trail, "*", 31), "+", mixed), "&", 2**32 - 1)
        tag = [do("add_header", header("tag")), do("assign", field("tag", "ether_type"), 0x9000)]
        return rng.choice(
            [
                *[[do("assign", target, expression(mixed, "&", 2**width - 1 & 3))]] * 3,
                *[[do("assign", trail, noted)]] * 3,
                [do("assign", PORT, expression(expression(mixed, "&", 3), "+", 1))],
                [*tag, do("assign", field("tag", "value"), expression(mixed, "&", 3))],
                [do("remove_header", header("tag"))],
                [do("clone_ingress_pkt_to_egress", 1, self._program["field_lists"][0]["id"])],
                rng.choice(
                    [
                        [do("assign", field("standard_metadata", "mcast_grp"), 1)],
                        [do("mark_to_drop", header("standard_metadata"))],
                        [do("truncate", rng.randint(50, 90))],
                    ]
                ),
            ]
        )

    def _add_rules(self, table):
        rng, rules = self._rng, {}
        for number in range(rng.randint(1, 6)):
            value = mask = 0
            ranges = []
            for each, kind in table.fields.values():
                masks = {
                    "ternary": rng.randint(1, 3),
                    "lpm": each.full_mask & -1 << rng.randrange(2),
                }
                if kind == "range":
                    ranges.append(Range(each, low := rng.randrange(3), low + rng.randrange(2)))
                elif kind != "optional" or rng.random() < 0.5:
                    part = each.matching(rng.randrange(4), masks.get(kind))
                    value, mask = value | part.value, mask | part.mask
            value &= table.padding.matched(Match(0, mask)).mask
            match = RangeMatch.narrowing(Match(value, mask), ranges)
            table.fill_key(entry := p4r.TableEntry(), match, (number + 1) * table.needs_priority)
            table.fill_action(entry, Action(rng.choice([*table.actions]), (rng.randrange(256),)))
            rules[match] = messages.update(messages.INSERT, p4r.Entity(table_entry=entry))
        self.updates += rules.values()
