"""Tries each way into a running testbed as some account, and prints how each try ended.

    python -m tests.support.visitor DIR UID

It starts as root, so that it can load its libraries wherever they are installed.
"""

import encodings.idna  # noqa: F401 - sockets load it late
import http.client
import json
import os
import socket
import sys
from pathlib import Path

import grpc
from finsy.proto import U128, p4r, p4r_grpc

from p4delegate.errors import RunError
from p4delegate.p4runtime import messages
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.network.lifecycle import stop
from p4delegate_testbed.thrift.wire import Caller, NotServedError


def p4runtime_calls(switch):
    """Returns the status code of each kind of call."""
    device = {"device_id": switch["device_id"]}
    bid = p4r.MasterArbitrationUpdate(election_id=U128.encode(99), **device)
    read = p4r.ReadRequest(entities=[messages.all_multicast_groups()], **device)
    stub = p4r_grpc.P4RuntimeStub(
        grpc.insecure_channel(switch["address"], [("grpc.enable_http_proxy", 0)])
    )
    calls = {
        "Capabilities": lambda: stub.Capabilities(p4r.CapabilitiesRequest()),
        "Read": lambda: list(stub.Read(read)),
        "Get": lambda: stub.GetForwardingPipelineConfig(
            p4r.GetForwardingPipelineConfigRequest(**device)
        ),
        "Stream": lambda: next(
            stub.StreamChannel(iter([p4r.StreamMessageRequest(arbitration=bid)]))
        ),
        "Write": lambda: stub.Write(p4r.WriteRequest(**device)),
        "Set": lambda: stub.SetForwardingPipelineConfig(
            p4r.SetForwardingPipelineConfigRequest(**device)
        ),
    }
    return {name: outcome(call) for name, call in calls.items()}


def thrift_call(switch):
    with socket.create_connection(("127.0.0.1", switch["thrift_port"])) as line:
        Caller(line).call("mirroring_mapping_add", os.getuid() % 100 + 1, 1)


def get_page(address):
    connection = http.client.HTTPConnection(address.removeprefix("http://"))
    connection.request("GET", "/state.json")
    response = connection.getresponse()
    if response.status != http.HTTPStatus.OK:
        raise RunError(response.reason)


def outcome(attempt):
    try:
        attempt()
    except grpc.RpcError as error:
        return error.details()
    except (NotServedError, RunError, OSError) as error:
        return str(error)
    return "served"


def main():
    folder = Folder(Path(sys.argv[1]))
    description = json.loads(folder.description.read_text())
    switch = description["switches"]["s1"]
    private = folder.private
    os.chdir(folder.path)  # pytest's folders above it are closed to others
    os.setgroups([])
    os.setgid(int(sys.argv[2]))
    os.setuid(int(sys.argv[2]))
    ports = p4runtime_calls(switch)
    ports["Thrift"] = outcome(lambda: thrift_call(switch))
    ports["page"] = outcome(lambda: get_page(description["controller"]["page"]))
    files = {
        "sockets": outcome(lambda: list(private.iterdir())),
        "config": outcome(lambda: Path(folder.config.name).open("a").close()),
        "new file": outcome(Path("new").touch),
        "down": outcome(lambda: stop(Folder(Path()))),
    }
    print(json.dumps({"ports": ports, "files": files}))


if __name__ == "__main__":
    main()
