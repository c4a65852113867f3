"""The algorithms of v1model's `HashAlgorithm` that BMv2 has."""

import functools
import operator
import zlib
from collections.abc import Callable


def checksum16(data: bytes) -> int:
    value = int.from_bytes(data, "big") << len(data) % 2 * 8
    return 0xFFFF - (value % 0xFFFF or (0xFFFF if value else 0))


def _crc16_step(remainder: int) -> int:
    for _ in range(8):
        remainder = remainder >> 1 ^ 0xA001 * (remainder & 1)
    return remainder


_CRC16_STEPS = [_crc16_step(byte) for byte in range(256)]


def _crc16(data: bytes) -> int:
    remainder = 0
    for byte in data:
        remainder = remainder >> 8 ^ _CRC16_STEPS[remainder & 0xFF ^ byte]
    return remainder


def _xor16(data: bytes) -> int:
    high, low = (functools.reduce(operator.xor, data[i::2], 0) for i in (0, 1))
    return high << 8 | low


def _identity(data: bytes) -> int:
    return int.from_bytes(data[:8], "big")


class CustomCrc:
    """It starts as the usual CRC of its width. Thrift can give it other parameters."""

    def __init__(self, width: int) -> None:
        self._width, self._mask = width, (1 << width) - 1
        self.compute = ALGORITHMS[f"crc{width}"]

    def configure(
        self,
        polynomial: int,
        initial: int,
        final_xor: int,
        reflects_data: bool,
        reflects_result: bool,
    ) -> None:
        width, mask = self._width, self._mask

        def step(byte: int) -> int:
            remainder = byte << width - 8
            for _ in range(8):
                remainder = (remainder << 1 ^ polynomial * (remainder >> width - 1)) & mask
            return remainder

        steps = [step(byte) for byte in range(256)]

        def compute(data: bytes) -> int:
            remainder = initial & mask
            for byte in data.translate(_REFLECTED_BYTES) if reflects_data else data:
                remainder = steps[remainder >> width - 8 ^ byte] ^ remainder << 8 & mask
            return (
                (_reflected(remainder, width) if reflects_result else remainder) ^ final_xor
            ) & mask

        self.compute = compute


def _reflected(value: int, width: int) -> int:
    return int(f"{value:0{width}b}"[::-1], 2)


_REFLECTED_BYTES = bytes(_reflected(byte, 8) for byte in range(256))
CUSTOM_WIDTHS = {"crc16_custom": 16, "crc32_custom": 32}
ALGORITHMS: dict[str, Callable[[bytes], int]] = {
    "crc16": _crc16,
    "crc32": zlib.crc32,
    "csum16": checksum16,
    "identity": _identity,
    "xor16": _xor16,
}
