"""Writes traffic.pcap beside this script: h1 asks each of the firewall's services twice."""

from itertools import product
from pathlib import Path

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

SERVERS = "192.0.2.2", "192.0.2.3"
SERVICES = range(8000, 8015)
ROUNDS = 2
GAP_S = 0.01

if __name__ == "__main__":
    packets = []
    for number, (_, service, server) in enumerate(product(range(ROUNDS), SERVICES, SERVERS)):
        packet = Ether(src="08:00:00:00:00:01", dst="02:00:00:00:00:01")
        packet /= IP(src="10.0.0.1", dst=server) / UDP(sport=40000, dport=service)
        packet /= f"request number {number}".encode()
        packet.time = number * GAP_S
        packets.append(packet)
    wrpcap(str(Path(__file__).with_name("traffic.pcap")), packets)
