"""A client for BMv2's `--dp-grpc-server-addr`, which carries frames of any length on any port.

Its `--use-files` will not do: that reads a frame from every port before it passes one on, so no
frame can be sent in answer to another.
"""

import contextlib
import queue
import threading
import time

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from p4delegate.p4runtime.client import CHANNEL_OPTIONS

_CONNECTING_S = 60
_METHOD = "/p4.bm.DataplaneInterface/PacketStream"


def _message_class():
    """The requests and the responses have the same fields."""
    fields = [
        {"name": "device_id", "number": 2, "type": "TYPE_UINT64"},
        {"name": "port", "number": 3, "type": "TYPE_UINT32"},
        {"name": "packet", "number": 4, "type": "TYPE_BYTES"},
    ]
    pool = descriptor_pool.DescriptorPool()
    message = {"name": "Frame", "field": fields}
    pool.Add(descriptor_pb2.FileDescriptorProto(name="frame.proto", message_type=[message]))
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Frame"))


_Frame = _message_class()


def _wait_until_started(call):
    """Opens empty streams until one is accepted.

    BMv2 starts to forward a moment after it has acknowledged its first program, and turns a
    stream away until then.
    """
    deadline = time.monotonic() + _CONNECTING_S
    while True:
        try:
            list(call(iter(())))
            return
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNAVAILABLE or time.monotonic() > deadline:
                raise
        time.sleep(0.01)


class FrameStream:
    def __init__(self, address, device_id):
        self._device_id = device_id
        self._to_switch, self._from_switch = queue.Queue(), queue.Queue()
        self._channel = grpc.insecure_channel(address, CHANNEL_OPTIONS)
        grpc.channel_ready_future(self._channel).result(_CONNECTING_S)
        call = self._channel.stream_stream(_METHOD, _Frame.SerializeToString, _Frame.FromString)
        _wait_until_started(call)
        responses = call(iter(self._to_switch.get, None), wait_for_ready=True)
        self._listener = threading.Thread(target=self._listen, args=[responses], daemon=True)
        self._listener.start()

    def send(self, port, frame):
        self._to_switch.put(_Frame(device_id=self._device_id, port=port, packet=frame))

    def receive(self, timeout_s):
        """A (port, frame) pair, or None if none comes in time."""
        try:
            return self._from_switch.get(timeout=timeout_s)
        except queue.Empty:
            return None

    def close(self):
        self._to_switch.put(None)
        self._channel.close()
        self._listener.join()

    def _listen(self, responses):
        with contextlib.suppress(grpc.RpcError):  # closed, or the switch has died
            for response in responses:
                self._from_switch.put((response.port, response.packet))
