import pytest
from finsy.proto import p4r
from grpc import StatusCode

from p4delegate.p4runtime.arbitration import MAX_QUEUED_MESSAGES, Arbitration, Client
from p4delegate.p4runtime.status import P4Error


def test_a_client_that_does_not_read_cannot_make_its_queue_grow():
    arbitration, slow = Arbitration(1), Client()
    bid = p4r.MasterArbitrationUpdate(device_id=1, election_id={"low": 1})
    arbitration.bid(slow, bid)

    for _ in range(2 * MAX_QUEUED_MESSAGES):
        arbitration.tell_primary(p4r.StreamMessageResponse(packet={"payload": b"x"}))
        arbitration.bid(slow, bid)

    assert slow.outbox.qsize() == MAX_QUEUED_MESSAGES


def test_a_seventeenth_client_is_refused():
    arbitration = Arbitration(1)
    bids = [p4r.MasterArbitrationUpdate(device_id=1, election_id={"low": n}) for n in range(17)]
    for bid in bids[:16]:
        arbitration.bid(Client(), bid)

    with pytest.raises(P4Error) as refusal:
        arbitration.bid(Client(), bids[16])

    assert refusal.value.code is StatusCode.RESOURCE_EXHAUSTED
