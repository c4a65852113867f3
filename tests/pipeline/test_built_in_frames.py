import random

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether

from p4delegate.pipeline.built_in_frames import frame_for, key_of


@pytest.mark.parametrize(("protocol", "layer"), [(6, TCP), (17, UDP)])
@pytest.mark.parametrize("size", [0, 7, 20])
def test_a_frame_equals_scapys_and_reads_back(protocol, layer, size):
    payload = random.Random(size).randbytes(size)
    key = {"eth_src": 1, "eth_dst": 2, "ether_type": 0x0800, "ipv4_src": 0x0A000001}
    key |= {"ipv4_dst": 0xC0A80102, "ip_proto": protocol, "l4_src": 40000, "l4_dst": 9}
    expected = Ether(src="00:00:00:00:00:01", dst="00:00:00:00:00:02")
    expected /= IP(src="10.0.0.1", dst="192.168.1.2") / layer(sport=40000, dport=9) / payload

    assert frame_for(key, payload) == bytes(expected)
    assert key_of(bytes(expected)) == key
