import contextlib
import json
import random
import socket
import subprocess
import time

import grpc
import pytest
import trustme
from finsy.proto import p4r, p4r_grpc
from google.protobuf.message import DecodeError
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, UDP, IPOption_NOP
from scapy.layers.l2 import Dot1Q, Ether

from p4delegate.p4runtime import messages
from p4delegate.p4runtime.client import CHANNEL_OPTIONS
from p4delegate.p4runtime.server import MAX_BATCH, MAX_MESSAGE_BYTES
from p4delegate_testbed.network.targets import Target, switch_command
from p4delegate_testbed.testbed import Testbed
from p4delegate_testbed.topology.model import Switch
from tests.support import live
from tests.support.plain_packets import plain_pipeline, telling_action, wrong_packets

FLOWS = live.flows(40)


@pytest.fixture(scope="module")
def testbed(target, tmp_path_factory):
    with Testbed.up(
        "star", tmp_path_factory.mktemp("hostile"), target=target, capacity=30
    ) as testbed:
        yield testbed


@pytest.fixture
def client(testbed):
    with testbed.client("s1") as client:
        client.set_pipeline(p4r.ForwardingPipelineConfig(p4info=client.p4info))
        yield client
    assert {each["state"] for each in testbed.status()["switches"].values()} == {"up"}
    assert "Traceback" not in (testbed.directory / "testbed.run/controller.log").read_text()


def test_malformed_updates_get_an_answer_and_harm_no_rule(client, testbed):
    live.install(client, FLOWS)
    entry = live.Flow(77).rule(client)
    entry.metadata, entry.idle_timeout_ns, entry.counter_data.byte_count = b"m", 10**12, 5
    group = p4r.MulticastGroupEntry(multicast_group_id=9, replicas=[{"egress_port": 1}])
    entities = [
        *({"table_entry": each} for each in (entry, client.entry(None, "forward", 2))),
        {"direct_counter_entry": {"table_entry": entry, "data": {"packet_count": 1}}},
        messages.multicast_group(group),
    ]
    seeds = [p4r.Update(type=t, entity=e).SerializeToString() for e in entities for t in (1, 2, 3)]

    @settings(max_examples=500)
    @given(
        st.sampled_from(seeds),
        st.lists(st.tuples(st.integers(0, 200), st.integers(0, 255)), max_size=3),
    )
    def mutate_and_write(seed, mutations):
        data = bytearray(seed)
        for position, byte in mutations:
            data[position % len(data)] = byte
        with contextlib.suppress(DecodeError):
            assert len(client.write([p4r.Update.FromString(bytes(data))])) == 1

    mutate_and_write()

    assert set(live.canonical(client.entries())) >= set(
        live.canonical(f.rule(client) for f in FLOWS)
    )
    assert testbed.verify() == []


def odd_packet(rng, serial):
    """Truncated, tagged, fragmented, with options, or with a header that lies."""
    ip = IP(src="10.0.0.1", dst=f"10.0.0.{rng.randrange(8)}", ttl=rng.choice([0, 1, 64]))
    ip.options = [IPOption_NOP()] * rng.choice([0, 0, 4, 40])
    ip.frag, ip.flags, ip.ihl = (
        rng.choice([0, 0, 5]),
        rng.choice([0, 1]),
        rng.choice([None, None, 2, 15]),
    )
    layers = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    for _ in range(rng.choice([0, 0, 0, 1, 2])):
        layers /= Dot1Q(vlan=rng.randrange(3))
    frame = bytes(layers / ip / UDP(sport=rng.randrange(3), dport=9))
    # The tag is in the part of a frame that `route` leaves alone, or after it.
    length = rng.choice([14, 25, 26, 28, 34, len(frame), len(frame)])
    return f"h{rng.randint(1, 4)}", frame[:length] + bytes([0xEE] * 4 + [0] * 2) + serial.to_bytes(
        2, "big"
    )


def test_odd_packets_fare_the_same_with_and_without_delegation(client, testbed, start):
    rng, plain = random.Random(0), start(live.network(), controller=False)
    matches = [{"ipv4_dst": f"10.0.0.{n}", "l4_src": port} for n in range(8) for port in range(3)]
    matches += [{"ipv4_dst": 0, "ether_type": kind} for kind in (0x0800, 0x8100)]
    rules = [
        client.entry({"in_port": n % 3 + 1, **match}, *telling_action(n))
        for n, match in enumerate(each for each in matches for _ in range(3))
    ]
    with plain.client("s1", direct=True) as reference:
        reference.set_pipeline(plain_pipeline())
        for each in client, reference:
            assert not any(each.insert(rules) + each.modify([client.entry(None, "forward", 1)]))

    wrong, journeys = wrong_packets(testbed, plain, [odd_packet(rng, n) for n in range(600)])

    assert wrong == []
    assert sum(len(journey.switches) > 1 for journey in journeys) > 150


def test_past_the_limits_a_request_is_refused_quickly(client, testbed):
    large = FLOWS[0].rule(client)
    large.metadata = bytes(3000)
    assert client.insert([large])[0].code is grpc.StatusCode.INVALID_ARGUMENT
    large.metadata = bytes(MAX_MESSAGE_BYTES)
    requests = {
        grpc.StatusCode.INVALID_ARGUMENT: [p4r.Update()] * (MAX_BATCH + 1),
        grpc.StatusCode.RESOURCE_EXHAUSTED: [p4r.Update(entity={"table_entry": large})],
    }
    with grpc.insecure_channel(testbed.switch("s1")["address"], CHANNEL_OPTIONS) as channel:
        for code, updates in requests.items():
            request = p4r.WriteRequest(device_id=1, election_id={"low": 1}, updates=updates)
            with pytest.raises(grpc.RpcError) as refusal:
                p4r_grpc.P4RuntimeStub(channel).Write(request, timeout=5)
            assert refusal.value.code() is code


def test_mutual_tls_in_both_directions_turns_strangers_away(target, tmp_path):
    ours, theirs = trustme.CA(), trustme.CA()
    ours.cert_pem.write_to_path(tmp_path / "ca.pem")
    leaf = ours.issue_cert("127.0.0.1")
    leaf.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    leaf.private_key_pem.write_to_path(tmp_path / "key.pem")
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        switch_address, address = (f"127.0.0.1:{each.getsockname()[1]}" for each in (a, b))
    tls = {"certificate": "cert.pem", "key": "key.pem", "authority": "ca.pem"}
    spec = {"address": address, "switch_address": switch_address, "device_id": 1, "capacity": 9}
    config = {"switches": {"s1": spec | {"switch_tls": tls}}, "tls": tls, "status_socket": "s"}
    (tmp_path / "config.json").write_text(json.dumps(config))
    switch = switch_command(Target(target), 0, Switch(1), tmp_path / "unused", {})
    switch[switch.index("--grpc-server-addr") + 1] = switch_address
    if "--thrift-port" in switch:  # any that is free, since this one shares the machine's network
        switch[switch.index("--thrift-port") + 1] = "0"
    switch += [
        "--grpc-server-ssl",
        "--grpc-server-with-client-auth",
        "--grpc-server-cacert",
        "ca.pem",
    ]
    switch += ["--grpc-server-cert", "cert.pem", "--grpc-server-key", "key.pem"]

    def is_served(certificate, *, secure=True):
        files = (certificate.private_key_pem, certificate.cert_chain_pems[0]) if certificate else ()
        credentials = grpc.ssl_channel_credentials(
            ours.cert_pem.bytes(), *(f.bytes() for f in files)
        )
        opening = (
            (grpc.secure_channel, address, credentials)
            if secure
            else (grpc.insecure_channel, address)
        )
        with (
            opening[0](*opening[1:], CHANNEL_OPTIONS) as channel,
            contextlib.suppress(grpc.RpcError),
        ):
            request = p4r.GetForwardingPipelineConfigRequest(device_id=1)
            return bool(
                p4r_grpc.P4RuntimeStub(channel).GetForwardingPipelineConfig(request, timeout=5)
            )
        time.sleep(0.05)
        return False

    with contextlib.ExitStack() as stack:
        controller = [*live.P4DELEGATE, "controller", "config.json", "--overwrite-switches"]
        for command in switch, controller:
            stack.callback(stack.enter_context(subprocess.Popen(command, cwd=tmp_path)).kill)
        live.eventually(lambda: is_served(ours.issue_cert("application.example")), timeout_s=40)

        assert not is_served(theirs.issue_cert("stranger.example"))
        assert not is_served(None)
        assert not is_served(None, secure=False)
