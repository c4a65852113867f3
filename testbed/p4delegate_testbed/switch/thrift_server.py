"""What only Thrift can reach, as on BMv2: registers, and the parameters of custom CRCs."""

import functools
import socket
import threading
from collections.abc import Callable
from typing import Any

from p4delegate_testbed.switch.dataplane.hashes import CustomCrc
from p4delegate_testbed.switch.dataplane.resources import Resources

_INVALID_NAME, _INVALID_INDEX = 1, 2


def start_thrift_server(port: int, running: Callable[[], Resources | None]) -> None:
    def serve(connection: socket.socket) -> None:
        from p4delegate_testbed.thrift import wire  # most switches never get a call

        with connection:
            wire.serve(connection, lambda name: functools.partial(_call, running(), name))

    def accept(listener: socket.socket) -> None:
        while True:
            threading.Thread(target=serve, args=listener.accept()[:1], daemon=True).start()

    threading.Thread(
        target=accept, args=[socket.create_server(("127.0.0.1", port))], daemon=True
    ).start()


def _call(resources: Resources | None, call: str, *arguments: object) -> object:
    from p4delegate_testbed.thrift.wire import NotServedError, RefusedError

    if not hasattr(_Calls, call):
        raise NotServedError("the embedded switch cannot do that, and BMv2 can")
    if resources is None:
        raise NotServedError("the switch has no program")
    try:
        return getattr(_Calls(resources), call)(*arguments)
    except LookupError as error:
        raise RefusedError(
            _INVALID_NAME if isinstance(error, KeyError) else _INVALID_INDEX
        ) from None


class _Calls:
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    def bm_register_read(self, name: str, index: int) -> int:
        return _signed(self._cells(name, index)[index])

    def bm_register_read_all(self, name: str) -> list[int]:
        return [*map(_signed, self._cells(name))]

    def bm_register_write(self, name: str, index: int, value: int) -> None:
        self.bm_register_write_range(name, index, index, value)

    def bm_register_write_range(self, name: str, first: int, last: int, value: int) -> None:
        cells, mask = (
            self._cells(name, first, last),
            (1 << self._resources.register_widths[name]) - 1,
        )
        for index in range(first, last + 1):
            cells[index] = value & mask

    def bm_register_reset(self, name: str) -> None:
        cells = self._cells(name)
        cells[:] = [0] * len(cells)

    def bm_set_crc32_custom_parameters(self, name: str, crc: Any) -> None:
        own: CustomCrc = self._resources.custom_crcs[name]
        own.configure(
            crc.polynomial, crc.initial, crc.final_xor, crc.reflects_data, crc.reflects_result
        )

    bm_set_crc16_custom_parameters = bm_set_crc32_custom_parameters

    def _cells(self, name: str, *indexes: int) -> list[int]:
        cells = self._resources.registers[name]
        if not all(0 <= index < len(cells) for index in indexes):
            raise IndexError(name)
        return cells


def _signed(value: int) -> int:
    """Thrift has 64 bits for it."""
    return (value + 2**63) % 2**64 - 2**63
