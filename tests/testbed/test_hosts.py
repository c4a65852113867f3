"""Hosts with IPv6, with no address, or with several links, as files describe them."""

import pytest

from p4delegate.errors import InputError
from p4delegate_testbed.topology.p4utils.reading import from_p4app
from p4delegate_testbed.topology.tutorials import from_tutorials

TWO_LINKS = [["h1", "s1-p1"], ["h1", "s2-p1"]]


def lab_with(links=TWO_LINKS, **host):
    hosts = {"h1": {"ip": "10.0.1.1/24", "mac": "08:00:00:00:00:01"} | host}
    file = {"hosts": hosts, "switches": {"s1": {}, "s2": {}}, "links": [*links, ["s1-p9", "s2-p9"]]}
    lab = from_tutorials(file, "topology.json")
    assert from_tutorials(lab.to_json(), "testbed.json") == lab
    return lab


def test_commands_reach_the_interface_that_they_name_or_whose_subnet_they_are_about():
    commands = [
        "ifconfig h1-eth1 10.0.2.1 netmask 255.255.255.0 up",
        "route add default gw 10.0.2.254",
        "ip -6 addr add 2001:DB8::1/64 dev eth0",
        "route -A inet6 add default gw 2001:db8::fe",
        "ip -6 neigh add 2001:db8::fe lladdr 08:00:00:00:00:fe dev eth0",
    ]

    lab = lab_with(commands=commands)

    first, second = lab.hosts["h1"].interfaces
    assert first.all_ips == ["10.0.1.1/24", "2001:db8::1/64"]
    assert (first.routes, first.ipv6_routes) == ({}, {"::/0": "2001:db8::fe"})
    assert first.neighbours == {"2001:db8::fe": "08:00:00:00:00:fe"}
    assert (second.ip, second.routes) == ("10.0.2.1/24", {"0.0.0.0/0": "10.0.2.254"})
    assert (first.uses_ipv6, second.uses_ipv6) == (True, False)
    assert first.mac != second.mac
    assert lab.warnings == ()


def test_a_link_may_name_its_interface_and_no_path_leads_through_a_host():
    lab = lab_with([["s1-p1", "h1-eth1"], ["h1", "s2-p1"]])

    assert [link.host_interface for link in lab.links] == [1, 0, 0]
    assert list(lab.graph()["h1"]) == ["s2"]


@pytest.mark.parametrize(("ip", "ips"), [(None, []), ("2001:db8::1", ["2001:db8::1/64"])])
def test_what_needs_an_ipv4_address_names_the_host_that_has_none(ip, ips):
    host = lab_with(ip=ip).hosts["h1"]

    assert host.all_ips == ips
    with pytest.raises(InputError, match="h1 has no IPv4 address"):
        _ = host.address


@pytest.mark.parametrize(
    ("links", "cause"),
    [
        ([["h1-eth1", "s1-p1"]], "no link leads to its eth0"),
        ([["h1-eth0", "s1-p1"], ["h1-eth0", "s1-p2"]], "h1-eth0 is already used"),
    ],
)
def test_each_interface_needs_one_link(links, cause):
    with pytest.raises(InputError, match=cause):
        lab_with(links)


def test_p4_utils_numbers_a_hosts_interfaces_by_their_ports(tmp_path):
    links = [["h1", "s1", {"port1": 1}], ["h1", "s2"], ["h2", "s1"], ["s1", "s2"]]
    network = {"hosts": {"h1": {}, "h2": {"ip": "auto"}}, "switches": ["s1", "s2"], "links": links}

    lab = from_p4app({"topology": network}, tmp_path / "p4app.json")

    interfaces = [(each.interface, each.ip) for each in lab.hosts["h1"].interfaces]
    assert interfaces == [("h1-eth0", "10.0.0.2/8"), ("h1-eth1", "10.0.0.1/8")]
    assert lab.homes == {"h1": "s2", "h2": "s1"}
    assert lab.hosts["h2"].ip is None
