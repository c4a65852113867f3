"""A restart with a large table, whose entries one switch is slow to give."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

from p4delegate.pipeline.program import Program
from tests.support import chain, live
from tests.support.entries import entry_of
from tests.support.meddler import meddling

ROUTE, CLASSIFY = chain.TABLES["route"], chain.TABLES["classify"]
ROUTES = 5200


def route(address, hop=0):
    match = {"meta.zone": 0, "hdr.data.address": f"{address << 8}/24"}
    return entry_of(ROUTE, match, ("set_hop", (address + hop) % 96))


def test_while_a_large_table_is_recovered_all_else_is_served_and_status_shows_it(start):
    testbed = start(live.star(2), capacity=2000, settings=chain.NAMED)
    may_answer = threading.Event()
    may_finish = threading.Event()
    fallback = Program(chain.CONFIG, [ROUTE.name]).tables[ROUTE.id].fallback
    last, *routes = map(route, random.Random(0).sample(range(1 << 24), ROUTES + 1))
    for name in testbed.topology.switches:
        with testbed.client(name) as client:
            client.set_pipeline(chain.CONFIG)
    with testbed.client("s2") as client:
        assert client.insert([route(0)]) == [None]
    with testbed.client("s1") as client:
        assert not any(client.insert(routes))

    def hold_back(request, entities):
        if any(each.table_entry.table_id == ROUTE.id for each in request.entities):
            may_answer.wait()
        return entities

    def hold_back_the_last_step(request, entities):
        if may_answer.is_set() and request.entities[0].table_entry.table_id == fallback.id:
            may_finish.wait()
        return entities

    with meddling(testbed, "s1", "s2") as (controller, s1, s2), ThreadPoolExecutor() as threads:
        s1.retell = hold_back_the_last_step
        s2.retell = hold_back
        try:
            controller.restart()
            with testbed.client("s1") as client, testbed.client("s2") as neighbour:
                waiting = threads.submit(client.insert, [last])
                early = threads.submit(neighbour.modify, [route(0, hop=1)])
                other = entry_of(CLASSIFY, {"hdr.data.id": 1}, ("untag", 1))
                assert client.insert([other]) == [None]
                client.add_multicast_group(1, [1, 2])
                during, was_done = testbed.status()["switches"]["s1"], waiting.done()
                may_answer.set()
                assert early.result() == [None]
                was_done |= waiting.done()
                may_finish.set()
                assert waiting.result() == [None]
                found = client.entries("route")
        finally:
            may_answer.set()
            may_finish.set()
        live.wait_until_whole(testbed)

        assert (during["state"], during["rules"], was_done) == ("recovering", ROUTES + 1, False)
        assert [each["table"] for each in during["recovering"]] == [ROUTE.name]
        assert live.canonical(found) == live.canonical([*routes, last])
        assert "s1 is down" not in controller.log()
        assert "steps" not in controller.log()
        assert testbed.verify() == []
