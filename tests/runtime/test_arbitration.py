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


def joined(arbitration, election_id, **role):
    client = Client()
    update = p4r.MasterArbitrationUpdate(device_id=1, election_id={"low": election_id}, role=role)
    arbitration.bid(client, update)
    return client


def news(client):
    return [client.outbox.get_nowait() for _ in range(client.outbox.qsize())]


def code_of_a_write(arbitration, election_id, role):
    try:
        arbitration.check_primary(p4r.Uint128(low=election_id), role)
    except P4Error as error:
        return error.code
    return StatusCode.OK


def test_each_role_has_its_own_primary_and_its_own_election_ids():
    arbitration = Arbitration(1)
    routing, backup = joined(arbitration, 5, name="routing"), joined(arbitration, 2, name="routing")
    acl = joined(arbitration, 2, name="acl")

    answers = [news(each)[-1].arbitration for each in (routing, backup, acl)]
    assert [(a.role.name, a.election_id.low, a.status.code) for a in answers] == [
        *(("routing", 5, 0), ("routing", 5, 6), ("acl", 2, 0))
    ]
    assert code_of_a_write(arbitration, 2, "acl") is StatusCode.OK
    assert code_of_a_write(arbitration, 2, "routing") is StatusCode.PERMISSION_DENIED
    assert code_of_a_write(arbitration, 5, 0) is StatusCode.PERMISSION_DENIED
    assert code_of_a_write(arbitration, 5, "other") is StatusCode.NOT_FOUND

    arbitration.tell_primary(p4r.StreamMessageResponse(packet={"payload": b"x"}))
    assert [len(news(each)) for each in (routing, backup, acl)] == [1, 0, 1]


def test_a_stream_cannot_change_its_role():
    arbitration = Arbitration(1)
    client = joined(arbitration, 1, name="routing")

    with pytest.raises(P4Error) as refusal:
        arbitration.bid(client, p4r.MasterArbitrationUpdate(device_id=1, role={"name": "acl"}))

    assert refusal.value.code is StatusCode.FAILED_PRECONDITION


def test_a_server_that_remembers_has_no_primary_below_the_highest_id_ever_seen():
    arbitration = Arbitration(1, remembers=True)
    arbitration.leave(joined(arbitration, 9))

    (answer,) = (each.arbitration for each in news(joined(arbitration, 3)))

    assert (answer.status.code, answer.election_id.low) == (5, 9)  # NOT_FOUND


@pytest.mark.parametrize("config", [{}, {"type_url": "example.org/Grants", "value": b""}])
def test_a_role_config_is_refused_since_it_would_not_be_enforced(config):
    arbitration = Arbitration(1)

    with pytest.raises(P4Error) as refusal:
        joined(arbitration, 1, name="guest", config=config)

    assert refusal.value.code is StatusCode.INVALID_ARGUMENT
    assert code_of_a_write(arbitration, 1, "guest") is StatusCode.NOT_FOUND


def test_clients_without_an_election_id_stay_backups_even_when_they_are_alone():
    arbitration = Arbitration(1)
    watchers = [Client(), Client()]
    for watcher in watchers:
        arbitration.bid(watcher, p4r.MasterArbitrationUpdate(device_id=1))

    arbitration.leave(joined(arbitration, 0))

    for watcher in watchers:
        codes = [each.arbitration.status.code for each in news(watcher)]
        assert codes == [5, 6, 5]  # NOT_FOUND, but ALREADY_EXISTS while there was a primary
    assert code_of_a_write(arbitration, 0, 0) is StatusCode.PERMISSION_DENIED


@pytest.mark.parametrize("connected_ids", [[], [0]])
def test_a_write_without_an_election_id_is_never_the_primarys(connected_ids):
    arbitration = Arbitration(1)
    for election_id in connected_ids:
        joined(arbitration, election_id)

    with pytest.raises(P4Error) as refusal:
        arbitration.check_primary(None)

    assert refusal.value.code is StatusCode.PERMISSION_DENIED
