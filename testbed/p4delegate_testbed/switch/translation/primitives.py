"""Translates the primitives that actions are made of."""

import logging
import random
from collections.abc import Callable
from functools import partial

from p4delegate_testbed.switch.dataplane import state
from p4delegate_testbed.switch.dataplane.meters import MeterArray, colour
from p4delegate_testbed.switch.dataplane.state import Json
from p4delegate_testbed.switch.errors import AbortError, UnsupportedError
from p4delegate_testbed.switch.translation.expressions import Expressions

_log = logging.getLogger(__name__)

_METHODS = {
    "add_header": "add",
    "add_header_fast": "validate",
    "remove_header": "remove",
    "copy_header": "assign",
    "assign_header": "assign",
    "assign_union": "assign",
    "assign_header_stack": "assign",
    "assign_union_stack": "assign",
}
_ARITHMETIC = {
    "add": "+",
    "subtract": "-",
    "bit_and": "&",
    "bit_or": "|",
    "bit_xor": "^",
    "shift_left": "<<",
    "shift_right": ">>",
}


class Primitives:
    def __init__(self, expressions: Expressions, calculations: dict[str, str]) -> None:
        self._expressions = expressions
        self._calculations = calculations
        self._resources = expressions.resources
        self._value, self._bind = expressions.value, expressions.source.bind
        self._translations: dict[str, Callable[..., list[str]]] = {
            **{op: partial(self._method, name) for op, name in _METHODS.items()},
            **{op: partial(self._arithmetic, sign) for op, sign in _ARITHMETIC.items()},
            **dict.fromkeys(("assign", "modify_field"), self._assign),
            **dict.fromkeys(("assert", "assume"), self._assert),
            **dict.fromkeys(("drop", "mark_to_drop"), self._drop),
            "assign_VL": self._assign_varbit,
            "add_to_field": lambda to, by: self._arithmetic("+", to, to, by),
            "subtract_from_field": lambda to, by: self._arithmetic("-", to, to, by),
            "push": partial(self._shift_stack, "push"),
            "pop": partial(self._shift_stack, "pop"),
            "clone_ingress_pkt_to_egress": self._clone,
            "clone_egress_pkt_to_egress": self._clone,
            "generate_digest": lambda _, fields: self._request(state.DIGEST_LIST, fields),
            "resubmit": partial(self._request, state.RESUBMIT_LIST),
            "recirculate": partial(self._request, state.RECIRCULATE_LIST),
            "truncate": self._truncate,
            "count": self._count,
            "execute_meter": self._execute_meter,
            "register_read": self._read_register,
            "register_write": self._write_register,
            "modify_field_with_hash_based_offset": self._hash,
            "modify_field_rng_uniform": self._random,
            "log_msg": self._log_message,
            "exit": lambda: ["exited = True"],  # BMv2 still runs the rest of the action
            "no_op": list,
        }

    def statements(self, primitive: Json) -> list[str]:
        if primitive["op"] not in self._translations:
            raise UnsupportedError(f"the primitive {primitive['op']!r}")
        return self._translations[primitive["op"]](*primitive["parameters"])

    def metering(self, array: MeterArray, meter: str, target: Json) -> str:
        amount = f"f[{state.ENTRY_LENGTH}]" if array.counts_bytes else "1"
        return self._store(target, f"{self._bind(colour)}({meter}, {amount})")

    def _store(self, target: Json, value: str) -> str:
        return self._expressions.assignment(self._expressions.place(target), value)

    def _assign(self, target: Json, source: Json) -> list[str]:
        return [self._store(target, self._value(source))]

    def _assign_varbit(self, target: Json, source: Json) -> list[str]:
        to, of = self._expressions.place(target), self._expressions.place(source)
        return [f"{to.source}, {to.length} = {of.source}, {of.length}"]

    def _arithmetic(self, sign: str, target: Json, left: Json, right: Json) -> list[str]:
        return [self._store(target, f"({self._value(left)} {sign} {self._value(right)})")]

    def _method(self, name: str, *operands: Json) -> list[str]:
        target, *others = (self._expressions.compound(each).source for each in operands)
        return [f"{target}.{name}({', '.join(['f', *others])})"]

    def _shift_stack(self, name: str, stack: Json, places: Json) -> list[str]:
        return [f"{self._expressions.compound(stack).source}.{name}(f, {self._value(places)})"]

    def _drop(self, header: Json | None = None) -> list[str]:
        """Older compilers name no header."""
        layout = self._expressions.layout
        name = header["value"] if header else "standard_metadata"
        group = f"{name}.mcast_grp" if header else "intrinsic_metadata.mcast_grp"
        return [
            f"f[{layout.slot([name, 'egress_spec']).at}] = {state.DROP_PORT}",
            f"f[{layout.find(group, state.UNUSED).at}] = 0",
        ]

    def _request(self, index: int, field_list: Json) -> list[str]:
        return [f"f[{index}] = {self._value(field_list)} & 0xFFFF"]

    def _clone(self, session: Json, field_list: Json) -> list[str]:
        """Session 0 cannot be configured, so asking for it is as good as not asking."""
        request = f"f[{state.CLONE_SESSION}] = {self._value(session)} & 0x7FFF"
        return [request, *self._request(state.CLONE_LIST, field_list)]

    def _truncate(self, length: Json) -> list[str]:
        shortest = f"f[{state.TRUNCATED_LENGTH}]"
        return [f"{shortest} = min({shortest}, {self._value(length)})"]

    def _count(self, array: Json, index: Json) -> list[str]:
        counters = self._bind(self._resources.counters[array["value"]])
        return [f"{counters}.count({self._value(index)}, f[{state.ENTRY_LENGTH}])"]

    def _execute_meter(self, array: Json, index: Json, target: Json) -> list[str]:
        meters = self._resources.meters[array["value"]]
        statement = self.metering(meters, f"{self._bind(meters.configured)}.get(i)", target)
        return self._within(meters.size, index, statement)

    def _read_register(self, target: Json, array: Json, index: Json) -> list[str]:
        statement = self._store(target, self._expressions.register(array["value"], "i").source)
        return self._within(len(self._resources.registers[array["value"]]), index, statement)

    def _write_register(self, array: Json, index: Json, value: Json) -> list[str]:
        cell = self._expressions.register(array["value"], "i")
        statement = self._expressions.assignment(cell, self._value(value))
        return self._within(len(self._resources.registers[array["value"]]), index, statement)

    def _within(self, size: int, index: Json, statement: str) -> list[str]:
        return [f"i = {self._value(index)}", f"if 0 <= i < {int(size)}: {statement}"]

    def _hash(self, target: Json, base: Json, calculation: Json, size: Json) -> list[str]:
        hashed = f"{self._calculations[calculation['value']]}(f) % ({self._value(size)} or 1)"
        return [self._store(target, f"(({hashed} + {self._value(base)}) % 2**64)")]

    def _random(self, target: Json, low: Json, high: Json) -> list[str]:
        draw = self._store(target, f"{self._bind(random)}.randint(low, high)")
        return [f"low, high = {self._value(low)}, {self._value(high)}", f"if low <= high: {draw}"]

    def _assert(self, condition: Json) -> list[str]:
        error = f"{self._bind(AbortError)}('an assert or assume has failed')"
        return [f"if not {self._value(condition)}: raise {error}"]

    def _log_message(self, text: Json, arguments: Json) -> list[str]:
        values = ", ".join(map(self._value, arguments["value"] or ()))
        return [f"{self._bind(partial(_log_message, text['value']))}({values})"]


def _log_message(text: str, *values: int) -> None:
    for value in values:
        text = text.replace("{}", str(int(value)), 1)
    _log.info("%s", text)
