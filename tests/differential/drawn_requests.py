"""Entries and frames for a drawn program: values at the borders of bytes, in every spelling.

They are built straight from protobuf, so they share no mistake with the product's own encoding.
"""

from finsy.proto import p4r

from tests.differential.drawn_features import TAIL_BYTES
from tests.differential.requests import Requests
from tests.support.small import COLOURS

_ADDRESSES = bytes.fromhex("020000000002 020000000001")
_ETHER_TYPES = 0x9000, 0x88B5, 0x88B5, 0x88B6, 0x88CC, 0x0800  # and any other
_ODD_SHARE = 0.05  # of keys: those that a switch may refuse


class DrawnRequests(Requests):
    def __init__(self, program, rng):
        self._program, self._examples = program, {}
        super().__init__(program.config.p4info, rng)

    def frame(self, rng):
        """For each table, one that meets a key, or just fails to."""
        values = {}
        for examples in self._examples.values():
            values |= {name: rng.choice(near) for name, near in rng.choice(examples).items()}
        bits = 0
        for name, width in self._program.widths.items():
            bits = bits << width | values.get(name, 0) % (1 << width)
        data = bits.to_bytes(sum(self._program.widths.values()) // 8, "big")
        ether_type = rng.choice([*_ETHER_TYPES, rng.getrandbits(16)]).to_bytes(2, "big")
        return _ADDRESSES + ether_type + data + rng.randbytes(TAIL_BYTES)

    def _new_key(self, table):
        rng, example = self._rng, {}
        priority = rng.randint(1, 2**31 - 1) * table.needs_priority  # the spec leaves ties open
        key = p4r.TableEntry(table_id=table.id, priority=priority)
        for number, field in enumerate(self._program.keys[table.id], start=1):
            example[field.name] = [self._value(field)]
            if field.kind == "exact" or rng.random() < 0.8:
                parts, near = getattr(self, f"_{field.kind}")(field)
                numbers = {
                    name: _spelled(n, 0) for name, n in parts.items() if name != "prefix_len"
                }
                key.match.add(field_id=number, **{field.kind: parts | numbers})
                example[field.name] = near
        self._examples.setdefault(table.id, []).append(example)
        return key

    def _key(self, table):
        """One key has many spellings."""
        rng, entry = self._rng, super()._key(table)
        given = {item.field_id: item for item in entry.match}
        for number, field in enumerate(self._program.keys[table.id], start=1):
            if number not in given and field.kind == "range" and rng.random() < 0.4:
                bounds = {"low": b"\0", "high": _spelled((1 << field.width) - 1, 0)}
                given[number] = entry.match.add(field_id=number, range=bounds)
            part, size = (
                number in given and getattr(given[number], field.kind),
                -(-field.width // 8),
            )
            padded = rng.choice([0, 0, size, size, size + 1])
            for descriptor, value in part.ListFields() if part else ():
                if isinstance(value, bytes):
                    setattr(part, descriptor.name, _spelled(int.from_bytes(value, "big"), padded))
        return entry

    def _action(self, table):
        rng, action = self._rng, p4r.TableAction()
        schemas = list(table.actions.values())
        (schema,) = rng.choices(schemas, [6, 2, 1][: len(schemas)])
        action.action.action_id = schema.id
        for each in schema.parameters:
            value = rng.randint(1, 4) if schema.alias.endswith("send") else self._border(each.width)
            action.action.params.add(param_id=each.id, value=_spelled(value, rng.randrange(3)))
        return action

    def _rate(self):
        config = self._rng.choice([*COLOURS.values()])
        return {field.name: value for field, value in config.ListFields()}

    def _border(self, width):
        rng = self._rng
        power = rng.choice([0, 8, 8, 16, width - 1, width, 8 * rng.randint(0, width // 8)])
        near = (1 << power) + rng.choice([-2, -1, -1, 0, 0, 1])
        return rng.choice([near, near, rng.getrandbits(width), rng.getrandbits(width)]) % (
            1 << width
        )

    def _value(self, field):
        is_small = field.name.endswith(("port", "note")) and self._rng.random() < 0.6
        return self._rng.randrange(5) if is_small else self._border(field.width)

    def _is_odd(self):
        return self._rng.random() < _ODD_SHARE

    def _exact(self, field):
        value = self._value(field) | self._is_odd() << field.width
        return {"value": value}, [value] * 5 + [value ^ 1]

    _optional = _exact

    def _ternary(self, field):
        mask, value = self._border(field.width) or 1, self._value(field)
        near = [value, value, value & mask, value | ~mask, value ^ mask & -mask]
        return {"value": value if self._is_odd() else value & mask, "mask": mask}, near

    def _lpm(self, field):
        """On BMv2, a prefix counts from the top of the field's bytes. An odd one ignores that."""
        rng, width, value = self._rng, field.width, self._value(field)
        length = min(width, rng.choice([1, 4, 8, 9, width, width, rng.randint(1, width)]))
        open_bits = width - length + (0 if self._is_odd() else -width % 8)
        low, span = value >> open_bits << open_bits, 1 << open_bits
        return {"value": low, "prefix_len": length}, [low, value, value, low + span - 1, low + span]

    def _range(self, field):
        rng, full = self._rng, (1 << field.width) - 1
        low = self._value(field) * (rng.random() < 0.7)
        high = rng.choice([self._value(field), min(full, 255), min(full, low + rng.randrange(300))])
        low, high = sorted([low, high], reverse=self._is_odd())
        return {"low": low, "high": high}, [low, high, (low + high) // 2, low - 1, high + 1]


def _spelled(number, size):
    """In as many bytes, if it fits; with a size of 0, in as few as possible."""
    return number.to_bytes(max(1, size, -(-number.bit_length() // 8)), "big")
