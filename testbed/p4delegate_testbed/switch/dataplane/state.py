"""A packet's state is one list. It starts with what BMv2 keeps outside the headers."""

from typing import Any, NamedTuple

Json = dict[str, Any]
State = list[Any]

DROP_PORT = 511

# What the program has asked for; 0 means nothing.
CLONE_SESSION, CLONE_LIST, DIGEST_LIST, RESUBMIT_LIST, RECIRCULATE_LIST = range(5)
TRUNCATED_LENGTH = 5
ENTRY_LENGTH = 6
"""The frame's length on entry to this pass, which is what counters and meters add."""
ADJUSTED_LENGTH = 7
"""Follows add_header and remove_header. Egress starts with it as `packet_length`."""
PAYLOAD = 8
UNUSED = 9
"""Takes what is written to a standard field that the program does not have."""
ALWAYS_ZERO = 10

NO_REQUESTS: State = [0, 0, 0, 0, 0, 1 << 64]
PREAMBLE: State = [*NO_REQUESTS, 0, 0, b"", 0, 0]


class Slot(NamedTuple):
    """A field's place in the state."""

    at: int
    width: int
    is_signed: bool = False
    is_saturating: bool = False
    to_length: int = 0
    """For a varbit field, how much further on its present width is kept."""

    @property
    def mask(self) -> int:
        return (1 << self.width) - 1

    def fitted(self, value: int) -> int:
        """What the field holds after `value` is assigned to it."""
        mask = self.mask
        lowest, highest = (~(mask >> 1), mask >> 1) if self.is_signed else (0, mask)
        if self.is_saturating:
            return max(lowest, min(value, highest))
        if lowest <= value <= mask:  # BMv2 leaves 255 in an int<8> as it is
            return value
        return (value - lowest & mask) + lowest
