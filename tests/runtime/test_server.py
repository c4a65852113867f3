import asyncio

import grpc
from finsy.proto import p4r, p4r_grpc

from p4delegate.p4runtime import arbitration, server
from p4delegate.p4runtime.arbitration import Arbitration


class SlowDevice:
    pipeline = p4r.ForwardingPipelineConfig()

    def __init__(self):
        self.may_answer = asyncio.Event()

    async def read(self, _):
        await self.may_answer.wait()
        return []


def test_calls_past_the_limit_are_refused_with_another_code_than_a_full_table(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(server, "MAX_WAITING_CALLS", 5)
    address, request = f"unix:{tmp_path}/s", p4r.ReadRequest(device_id=1, entities=[{}])

    async def codes():
        device = SlowDevice()
        running = await server.serve(device, Arbitration(1), address)
        async with grpc.aio.insecure_channel(address) as channel:
            calls = [p4r_grpc.P4RuntimeStub(channel).Read(request) for _ in range(7)]
            answers = asyncio.as_completed([call.code() for call in calls])
            first = await next(answers)
            device.may_answer.set()
            await asyncio.gather(*map(drain, calls), return_exceptions=True)
            rest = [await each for each in answers]
        await running.stop(None)
        return [first, *rest]

    assert asyncio.run(codes()) == [grpc.StatusCode.UNAVAILABLE] + [grpc.StatusCode.OK] * 6


def test_a_bid_that_overtakes_the_end_of_its_predecessors_stream_wins(tmp_path, monkeypatch):
    monkeypatch.setattr(arbitration, "_GRACE_S", 60)
    address = f"unix:{tmp_path}/s"
    bid = p4r.StreamMessageRequest(arbitration={"device_id": 1, "election_id": {"low": 1}})

    async def answer():
        running = await server.serve(SlowDevice(), Arbitration(1), address)
        async with grpc.aio.insecure_channel(address) as channel:
            old, new = (p4r_grpc.P4RuntimeStub(channel).StreamChannel() for _ in range(2))
            await old.write(bid)
            await old.read()
            await new.write(bid)
            await asyncio.sleep(0.05)
            await old.done_writing()
            message = await new.read()
        await running.stop(None)
        return message.arbitration.status.message

    assert asyncio.run(answer()) == "Is primary"


async def drain(call):
    return [response async for response in call]
