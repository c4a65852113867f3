"""Counts each table's lookups, detours and drops, and reports a sample of the detoured keys.

before   t.apply();
after    once the best answer is known:  traffic.count(3 * t);
         on a detour:  traffic.count(3 * t + 1);  if (the meter allows) { digest(t, key); }
         on the way to a degraded rule:  traffic.count(3 * t + 2);
"""

from finsy.proto import p4i

from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.model import FieldName
from p4delegate.pipeline.weaving.editor import Editor
from p4delegate.pipeline.weaving.skeleton import Skeleton
from p4delegate.pipeline.weaving.statements import When, assign, binary, call, either, operand

COUNTER, METER, DIGEST = "traffic", "sample_limit", "sample"
CELLS_PER_TABLE = 3
"""The counter has, for each table number: lookups, detours, and the packets that were dropped."""
_NONCE_BITS, _TABLE_BITS = 16, 12


class Telemetry:
    def __init__(self, editor: Editor, skeleton: Skeleton, tables: int, key_bits: int) -> None:
        self._editor, self._skeleton = editor, skeleton
        self._colour = editor.variable("colour", 2)
        self._nonce = editor.variable("nonce", _NONCE_BITS)  # or the switch would merge equal keys
        self._add_counter(CELLS_PER_TABLE * (tables + 1))
        self._add_meter()
        fields = {skeleton.field("table_number"): _TABLE_BITS, self._nonce: _NONCE_BITS}
        self._digest = self._add_digest(fields | {editor.variable("lookup", key_bits): key_bits})

    def lookup(self, table: int) -> Json:
        """Returns the statement that counts a lookup which has ended."""
        return call("count", self._named("counter_array", COUNTER), CELLS_PER_TABLE * table)

    def suspension(self, table: int) -> list[Json]:
        """Returns the statements that count a packet which an aggregation rule has stopped."""
        counter = self._named("counter_array", COUNTER)
        is_dropped = binary(self._skeleton.field("hops"), "==", 0)
        first = CELLS_PER_TABLE * table
        return [call("count", counter, either(is_dropped, first + 2, first + 1))]

    def sample(self) -> list[Json | When]:
        """Only a lookup's first detour is sampled: the one with a single page's bit."""
        asked = self._skeleton.field("asked")
        is_first = binary(binary(asked, "&", binary(asked, "-", 1)), "==", 0)
        metering = call("execute_meter", self._named("meter_array", METER), 0, self._colour)
        sampling = [
            call("modify_field_rng_uniform", self._nonce, 0, (1 << _NONCE_BITS) - 1),
            call("generate_digest", 0, self._digest),
        ]
        return [
            assign(self._colour, 1),
            When(either(is_first, 1, 0), [metering]),
            When(either(binary(self._colour, "==", 0), 1, 0), sampling),
        ]

    def _named(self, kind: str, name: str) -> Json:
        return {"type": kind, "value": self._editor.prefix + name}

    def _add_counter(self, size: int) -> None:
        editor, name = self._editor, self._editor.prefix + COUNTER
        editor.add(editor.json, "counter_arrays", {"name": name, "size": size, "is_direct": False})
        preamble, spec = (
            editor.preamble(p4i.P4Ids.COUNTER, name),
            p4i.CounterSpec(unit=p4i.CounterSpec.PACKETS),
        )
        editor.p4info.counters.add(preamble=preamble, size=size, spec=spec)

    def _add_meter(self) -> None:
        editor, name = self._editor, self._editor.prefix + METER
        meter = {"name": name, "size": 1, "is_direct": False, "rate_count": 2, "type": "packets"}
        editor.add(editor.json, "meter_arrays", meter)
        preamble, spec = (
            editor.preamble(p4i.P4Ids.METER, name),
            p4i.MeterSpec(unit=p4i.MeterSpec.PACKETS),
        )
        editor.p4info.meters.add(preamble=preamble, size=1, spec=spec)

    def _add_digest(self, widths: dict[FieldName, int]) -> int:
        editor, name = self._editor, self._editor.prefix + DIGEST
        digest = editor.p4info.digests.add(preamble=editor.preamble(p4i.P4Ids.DIGEST, name))
        for width in widths.values():
            digest.type_spec.tuple.members.add().bitstring.bit.bitwidth = width
        learn_list = {"name": name, "elements": [operand(field) for field in widths]}
        return int(editor.add(editor.json, "learn_lists", learn_list)["id"])
