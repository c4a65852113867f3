import asyncio

import grpc
from finsy.proto import p4r, p4r_grpc

from p4delegate.p4runtime import arbitration, server, turns
from p4delegate.p4runtime.arbitration import Arbitration
from p4delegate.p4runtime.status import invalid

SLOW_TABLE, OTHER_TABLE = 1, 2


class SlowDevice:
    pipeline = p4r.ForwardingPipelineConfig()

    def __init__(self):
        self.may_answer, self.batches = asyncio.Event(), []

    async def write(self, batch):
        updates = batch.updates
        self.batches.append([each.entity.table_entry.priority for each in updates])
        if updates[0].entity.table_entry.table_id == SLOW_TABLE:
            await self.may_answer.wait()
        return [None if each.type else invalid("no type") for each in updates]

    async def read(self, _):
        await self.may_answer.wait()
        return []


def test_calls_past_the_limit_are_refused_with_another_code_than_a_full_table(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(turns, "MAX_WAITING_CALLS", 5)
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


def test_a_backup_becomes_primary_when_the_primarys_machine_has_gone(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "_PING_EVERY_MS", 200, raising=False)
    monkeypatch.setattr(server, "_PING_PATIENCE_MS", 2000, raising=False)
    is_cut = asyncio.Event()
    ends = []

    async def carry(reader, writer):
        while (data := await reader.read(65536)) and not is_cut.is_set():
            writer.write(data)

    async def cable(client_reader, client_writer):
        """Once it is cut, it carries nothing, and closes neither end."""
        server_reader, server_writer = await asyncio.open_unix_connection(tmp_path / "s")
        ends.extend([client_writer, server_writer])
        await asyncio.gather(
            carry(client_reader, server_writer), carry(server_reader, client_writer)
        )

    async def join(channel, election_id):
        stream = p4r_grpc.P4RuntimeStub(channel).StreamChannel()
        bid = {"device_id": 1, "election_id": {"low": election_id}}
        await stream.write(p4r.StreamMessageRequest(arbitration=bid))
        await stream.read()
        return stream

    async def story():
        running = await server.serve(SlowDevice(), Arbitration(1), f"unix:{tmp_path}/s")
        relay = await asyncio.start_unix_server(cable, tmp_path / "far")
        async with (
            grpc.aio.insecure_channel(f"unix:{tmp_path}/far") as far,
            grpc.aio.insecure_channel(f"unix:{tmp_path}/s") as near,
        ):
            _primary = await join(far, 2)
            backup = await join(near, 1)
            await asyncio.sleep(1)  # several pings pass first, with no data between them
            is_cut.set()
            try:
                return await asyncio.wait_for(backup.read(), 30)
            finally:
                for each in [*ends, relay]:
                    each.close()
                await running.stop(None)

    assert asyncio.run(story()).arbitration.status.message == "Is primary"


def request(table_id, priority, kind=p4r.Update.INSERT):
    entity = {"table_entry": {"table_id": table_id, "priority": priority}}
    return p4r.WriteRequest(updates=[{"type": kind, "entity": entity}])


def test_waiting_writes_go_together_and_each_gets_its_own_results():
    def check(request):
        if request.updates[0].entity.table_entry.priority == 5:
            raise invalid("not the primary")

    async def story():
        device = SlowDevice()
        queue = turns.Turns(check, device.write, set)
        first = queue.write(request(SLOW_TABLE, 1))
        await asyncio.sleep(0)
        rest = [queue.write(request(SLOW_TABLE, n, kind=int(n != 3))) for n in range(2, 7)]
        rest.pop(2).cancel()
        device.may_answer.set()
        return await asyncio.gather(first, *rest, return_exceptions=True), device.batches

    (first, second, third, fifth, sixth), batches = asyncio.run(story())

    assert batches == [[1], [2, 3, 6]]
    assert first == second == sixth == [None]
    assert (third[0].message, fifth.message) == ("no type", "not the primary")


def test_calls_keep_their_order_until_a_table_is_held_up_and_none_passes_a_new_pipeline():
    async def story():
        device, held_up = SlowDevice(), set()
        queue = turns.Turns(lambda _: None, device.write, lambda: held_up)

        async def push():
            device.batches.append("push")

        slow = [queue.write(request(SLOW_TABLE, 1)), queue.write(request(SLOW_TABLE, 2))]
        other, rest = queue.write(request(OTHER_TABLE, 3)), [queue.run((), push)]
        rest.append(queue.write(request(OTHER_TABLE, 4)))
        await asyncio.sleep(0)
        in_order = list(device.batches)
        held_up.add(SLOW_TABLE)
        await other
        passed = list(device.batches)
        device.may_answer.set()
        await asyncio.gather(*slow, *rest)
        return in_order, passed, device.batches

    assert asyncio.run(story()) == ([[1]], [[1], [3]], [[1], [3], [2], "push", [4]])


async def drain(call):
    return [response async for response in call]
