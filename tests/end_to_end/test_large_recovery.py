"""A restart with a large table, whose entries one switch is slow to give."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

from tests.support import chain, live
from tests.support.entries import entry_of
from tests.support.meddler import meddling

ROUTE, CLASSIFY = chain.TABLES["route"], chain.TABLES["classify"]
ROUTES = 5200


def route(address):
    match = {"meta.zone": 0, "hdr.data.address": f"{address << 8}/24"}
    return entry_of(ROUTE, match, ("set_hop", address % 96))


def test_while_a_large_table_is_recovered_all_else_is_served_and_status_shows_it(start):
    testbed = start(live.star(2), capacity=2000, settings=chain.NAMED)
    may_answer = threading.Event()
    last, *routes = map(route, random.Random(0).sample(range(1 << 24), ROUTES + 1))
    for name in testbed.topology.switches:
        with testbed.client(name) as client:
            client.set_pipeline(chain.CONFIG)
    with testbed.client("s1") as client:
        assert not any(client.insert(routes))

    def hold_back(request, entities):
        if any(each.table_entry.table_id == ROUTE.id for each in request.entities):
            may_answer.wait()
        return entities

    with meddling(testbed, "s2") as (controller, meddler), ThreadPoolExecutor() as threads:
        meddler.retell = hold_back
        try:
            controller.restart()
            with testbed.client("s1") as client:
                waiting = threads.submit(client.insert, [last])
                other = entry_of(CLASSIFY, {"hdr.data.id": 1}, ("untag", 1))
                assert client.insert([other]) == [None]
                client.add_multicast_group(1, [1, 2])
                during, was_done = testbed.status()["switches"]["s1"], waiting.done()
                may_answer.set()
                assert waiting.result() == [None]
                found = client.entries("route")
        finally:
            may_answer.set()
        live.wait_until_whole(testbed)

        assert (during["state"], during["rules"], was_done) == ("recovering", ROUTES + 1, False)
        assert [each["table"] for each in during["recovering"]] == [ROUTE.name]
        assert live.canonical(found) == live.canonical([*routes, last])
        assert "steps" not in controller.log()
        assert testbed.verify() == []
