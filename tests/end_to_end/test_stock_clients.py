"""Clients with gRPC's own settings, and with ordinary habits."""

import queue
import time

import grpc
import pytest
from finsy.proto import p4r, rpc_status

from p4delegate_testbed.testbed import Testbed
from tests.support import calls, live


@pytest.fixture(scope="module")
def testbed(target, tmp_path_factory):
    with Testbed.up("star", tmp_path_factory.mktemp("stock"), target=target, capacity=600) as up:
        yield up


def test_a_thousand_calls_at_once_wait_for_their_turn(testbed):
    flows, address = live.flows(1000, first=1000), testbed.switch("s1")["address"]
    with testbed.client("s1") as client, calls.stub_for(address, calls.NO_PROXY) as stub:
        requests = [calls.write_request(calls.inserts([flow.rule(client)])) for flow in flows]

        futures = [stub.Write.future(request) for request in requests]

        assert {future.code() for future in futures} == {grpc.StatusCode.OK}
        live.remove(client, flows)


def test_a_batch_of_450_with_one_failure_gets_all_its_details(testbed):
    flows, address = live.flows(449), testbed.switch("s1")["address"]
    with testbed.client("s1") as client, calls.stub_for(address, calls.NO_PROXY) as stub:
        updates = calls.inserts(flow.rule(client) for flow in [*flows, flows[0]])

        with pytest.raises(grpc.RpcError) as failure:
            stub.Write(calls.write_request(updates))

        live.remove(client, flows)
    assert failure.value.code() is grpc.StatusCode.UNKNOWN
    trailers = dict(failure.value.trailing_metadata())
    codes = []
    for detail in rpc_status.Status.FromString(trailers["grpc-status-details-bin"]).details:
        error = p4r.Error()
        assert detail.Unpack(error)
        codes.append(error.canonical_code)
    assert codes == [0] * 449 + [grpc.StatusCode.ALREADY_EXISTS.value[0]]


def test_a_client_that_sends_keepalives_stays_connected(testbed):
    eager = [("grpc.keepalive_time_ms", 100), ("grpc.http2.max_pings_without_data", 0)]
    requests = queue.Queue()
    bid = p4r.StreamMessageRequest(arbitration={"device_id": 1, "election_id": {"low": 7}})
    with calls.stub_for(testbed.switch("s1")["address"], calls.NO_PROXY + eager) as stub:
        stream = stub.StreamChannel(iter(requests.get, None))
        requests.put(bid)
        next(stream)

        time.sleep(6)  # it pings once a second, and gRPC's default is to hang up at the fourth
        requests.put(bid)

        assert next(stream).arbitration.status.code == 0
        requests.put(None)
