"""Passes each Write on, unread, with the controller's libraries. No such proxy could be quicker."""

import grpc
import uvloop

from p4delegate.p4runtime.client import CHANNEL_OPTIONS


def run(switch_address, pipe):
    """Sends its own address through the pipe."""

    async def serve():
        channel = grpc.aio.insecure_channel(switch_address, CHANNEL_OPTIONS)
        call, server = channel.unary_unary("/p4.v1.P4Runtime/Write"), grpc.aio.server()

        async def write(request, _):
            return await call(request)

        handlers = {"Write": grpc.unary_unary_rpc_method_handler(write)}
        service = grpc.method_handlers_generic_handler("p4.v1.P4Runtime", handlers)
        server.add_generic_rpc_handlers([service])
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        pipe.send(f"127.0.0.1:{port}")
        await server.wait_for_termination()

    uvloop.run(serve())
