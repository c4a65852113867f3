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


# Only Thrift can give the custom CRCs another polynomial.
ALGORITHMS: dict[str, Callable[[bytes], int]] = {
    "crc16": _crc16,
    "crc16_custom": _crc16,
    "crc32": zlib.crc32,
    "crc32_custom": zlib.crc32,
    "csum16": checksum16,
    "identity": _identity,
    "xor16": _xor16,
}
