"""P4Runtime calls that the testbed's client has no method for."""

import contextlib

import grpc
from finsy.proto import p4r, p4r_grpc

from p4delegate.p4runtime.client import CHANNEL_OPTIONS

NO_PROXY = [("grpc.enable_http_proxy", 0)]


@contextlib.contextmanager
def stub_for(address, options=CHANNEL_OPTIONS):
    with grpc.insecure_channel(address, options) as channel:
        yield p4r_grpc.P4RuntimeStub(channel)


def write_request(updates, election_id=1):
    return p4r.WriteRequest(device_id=1, election_id={"low": election_id}, updates=updates)


def inserts(entries):
    return [p4r.Update(type="INSERT", entity={"table_entry": entry}) for entry in entries]


def push(address, action, config=None, election_id=1, device_id=1):
    """Gives the code."""
    request = p4r.SetForwardingPipelineConfigRequest(
        device_id=device_id, election_id={"low": election_id}, action=action, config=config
    )
    with stub_for(address) as stub:
        try:
            stub.SetForwardingPipelineConfig(request)
        except grpc.RpcError as error:
            return error.code()
    return grpc.StatusCode.OK
