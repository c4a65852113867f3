from scapy.all import IP, UDP, Ether


def test_a_delegated_rule_forwards_unchanged(start_testbed):
    testbed = start_testbed("star", capacity=10)
    with testbed.client("s1") as s1:
        s1.insert(s1.entry({"l4_dst": port}, "forward", 2) for port in range(1, 26))
    packets = [Ether(dst="08:00:00:00:00:02") / IP() / UDP(dport=n) for n in range(1, 26)]
    journeys = testbed.send_all(("h1", packet) for packet in packets)
    assert [each.delivered for each in journeys] == [{"h2": bytes(packet)} for packet in packets]
    assert any(len(each.switches) > 1 for each in journeys)
