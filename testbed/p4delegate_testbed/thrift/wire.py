"""Calls and answers on a connected socket."""

import contextlib
import io
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import thriftpy2
from thriftpy2.protocol import TCyBinaryProtocol
from thriftpy2.protocol.binary import TBinaryProtocol
from thriftpy2.protocol.exc import TProtocolException
from thriftpy2.protocol.multiplex import TMultiplexedProtocol
from thriftpy2.thrift import TApplicationException, TClient, TMessageType, TType
from thriftpy2.transport import TCyMemoryBuffer

API: Any = thriftpy2.load(str(Path(__file__).with_name("api.thrift")), "p4delegate_thrift")
RefusedError = API.Refused
"""With BMv2's code for the cause."""

_REFUSAL = API.Switch.bm_reset_state_result  # on the wire, every call's refusal looks the same
_FIRST_CALL_S = 5  # a client calls as soon as it has connected
_FIRST_CALL_BYTES = 1 << 16  # far more than the calls with which clients begin

Handlers = Callable[[str], Callable[..., Any]]
"""Gives the function for a call's name. That gets the call's arguments, but for the context."""

ErrorCodes = Callable[[str, str], int | None]
"""Gives BMv2's code for a call that is not served, from the call's name and the cause."""


class NotServedError(Exception):
    """A call cannot be answered, and BMv2 has no code for the cause."""


class _Transport:
    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._input, self._output = connection.makefile("rb"), io.BytesIO()
        self.write = self._output.write

    def read(self, size: int) -> bytes:
        if len(data := self._input.read(max(0, size))) != size:
            raise ConnectionResetError(0, "the connection has closed")
        return data

    def flush(self) -> None:
        self._connection.sendall(self._output.getvalue())
        self._output.seek(0)
        self._output.truncate()


def serve(connection: socket.socket, handlers: Handlers, codes: ErrorCodes | None = None) -> None:
    """Answers calls until the client leaves, or sends what is not Thrift.

    A call that is not served gets BMv2's exception if `codes` has a code, and otherwise a text.
    """
    protocol = TBinaryProtocol(_Transport(connection))
    with contextlib.suppress(OSError, ValueError, TProtocolException):
        while True:
            name, _, number = protocol.read_message_begin()
            kind, answer = _answer(name := name.rpartition(":")[2], protocol, handlers)
            if codes and kind == TMessageType.EXCEPTION and (code := codes(name, answer.message)):
                kind = TMessageType.REPLY
                answer = _REFUSAL(refused=RefusedError(code))
            connection.sendall(_encoded(name, kind, number, answer))


def _encoded(name: str, kind: int, number: int, answer: Any) -> bytes:
    """Returns a whole message. The compiled encoder is several times quicker for a large table."""
    buffer = TCyMemoryBuffer()
    protocol = TCyBinaryProtocol(buffer)
    protocol.write_message_begin(name, kind, number)
    answer.write(protocol)
    return bytes(buffer.getvalue())


def turn_away(connection: socket.socket, reason: str) -> None:
    """Answers a client's first call with an exception, whatever that call is."""
    transport = _Transport(connection)
    protocol = TBinaryProtocol(transport)
    protocol.write_message_begin("", TMessageType.EXCEPTION, 0)
    TApplicationException(message=reason).write(protocol)
    with contextlib.suppress(OSError):
        connection.settimeout(_FIRST_CALL_S)
        connection.recv(_FIRST_CALL_BYTES)  # closing with a call unread would reset the connection
        transport.flush()


def _answer(name: str, protocol: Any, handlers: Handlers) -> tuple[int, Any]:
    if name not in API.Switch.thrift_services:
        protocol.skip(TType.STRUCT)
        cause = f"p4delegate does not serve {name}; its manual lists the Thrift calls that it does"
        return TMessageType.EXCEPTION, TApplicationException(
            TApplicationException.UNKNOWN_METHOD, cause
        )
    request, result = (getattr(API.Switch, f"{name}_{part}")() for part in ("args", "result"))
    request.read(protocol)
    names = (spec[1] for _, spec in sorted(request.thrift_spec.items()))
    try:
        result.success = handlers(name)(*(getattr(request, n) for n in names if n != "context"))
    except RefusedError as refusal:
        result.refused = refusal
    except NotServedError as error:
        return TMessageType.EXCEPTION, TApplicationException(message=f"{name}: {error}")
    return TMessageType.REPLY, result


class Caller:
    def __init__(self, connection: socket.socket) -> None:
        self._protocol = TBinaryProtocol(_Transport(connection))

    def call(self, name: str, *arguments: object) -> Any:
        """The arguments are without the context."""
        service = "simple_pre_lag" if name.startswith("bm_mc_") else "standard"
        service = service if name.startswith("bm_") else "simple_switch"
        specs = getattr(API.Switch, f"{name}_args").thrift_spec.values()
        context = [0 for spec in specs if spec[1] == "context"]
        client = TClient(API.Switch, TMultiplexedProtocol(self._protocol, service))
        try:
            return getattr(client, name)(*context, *arguments)
        except TApplicationException as error:
            raise NotServedError(str(error).removeprefix(f"{name}: ")) from None
