"""A small network's entries for PINS's programs, and frames that are routed by them."""

import ipaddress

from finsy.proto import p4r
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from p4delegate.model.rule import Action
from p4delegate.p4runtime import messages
from p4delegate.p4runtime.notation import parse_match
from p4delegate.p4runtime.schema import table_schemas
from tests.support.small import COLOURS

COUNT, VRFS = 12, 3
_NUMBERS = range(1, COUNT + 1)
_ROUTER, _SENDER = 0x020000000100, 0x020000000200
_TUNNEL_ENDS, _SITES = (int(ipaddress.ip_address(each)) for each in ("2001:db8:ff::", "2001:db8::"))


def updates(p4info):
    """Each after what it refers to. The tables that a program lacks are left out."""
    tables = {table.alias: table for table in table_schemas(p4info).values()}
    sessions = [{"session_id": n, "replicas": [{"egress_port": n, "instance": 2}]} for n in (1, 2)]
    entities = [*map(messages.clone_session, sessions)]
    for n in _NUMBERS:
        for name, match, action, *arguments in (*_routing(n, tables), *_acls(n)):
            if table := tables.get(f"{name}_table"):
                entities.append(p4r.Entity(table_entry=_entry(table, n, match, action, arguments)))
    return [messages.update(messages.INSERT, each) for each in entities]


def frame(rng, serial):
    """Gives its kind too. Half are tunnelled, and half meet a rule of the metered ACLs."""
    router, sender, site, end = (rng.choice(_NUMBERS) for _ in range(4))
    host = rng.choice([1, 256 + 1])
    if rng.random() < 0.5:
        packet = IP(src="192.0.2.1", dst=str(ipaddress.ip_address(10 << 24 | site << 16 | host)))
    else:
        packet = IPv6(
            src="2001:db8:aa::1", dst=str(ipaddress.ip_address(_SITES | site << 80 | host))
        )
    port = rng.randint(1, 2 * COUNT)
    packet /= UDP(sport=9, dport=1000 + port) / (
        bytes(rng.randrange(40)) + serial.to_bytes(8, "big")
    )
    if is_tunnelled := rng.random() < 0.5:
        packet = (
            IPv6(src="2001:db8:aa::2", dst=str(ipaddress.ip_address(_TUNNEL_ENDS + end))) / packet
        )
    addresses = (_ROUTER + router).to_bytes(6, "big") + (_SENDER + sender).to_bytes(6, "big")
    return addresses + bytes(Ether(src=0, dst=0) / packet)[12:], is_tunnelled, port <= COUNT


def _routing(n, tables):
    yield "vrf", {"vrf_id": n}, "no_action"
    yield "acl_pre_ingress", {"src_mac": _SENDER + n}, "set_vrf", n % VRFS + 1
    yield "l3_admit", {"dst_mac": _ROUTER + n}, "admit_to_l3"
    yield "ipv6_tunnel_termination", {"dst_ipv6": _TUNNEL_ENDS + n}, "tunnel_decap"
    yield "router_interface", {"router_interface_id": n}, "set_port_and_src_mac", n % 4 + 1, _ROUTER
    yield (
        "neighbor",
        {"router_interface_id": n, "neighbor_id": _SITES + n},
        "set_dst_mac",
        2 << 40 | n,
    )
    yield "tunnel", {"tunnel_id": n}, "mark_for_p2p_tunnel_encap", _SITES, _SITES + n, n
    ways = ("set_ip_nexthop", n, _SITES + n), ("set_p2p_tunnel_encap_nexthop", n)
    yield "nexthop", {"nexthop_id": n}, *ways[n % 4 == 0]
    yield "wcmp_group", {"wcmp_group_id": n}, "set_nexthop_id", COUNT + 1 - n
    for vrf in range(1, VRFS + 1):
        hop = "set_wcmp_group_id" if n % 2 else "set_nexthop_id", (n + vrf) % COUNT + 1
        yield "ipv4", {"vrf_id": vrf, "ipv4_dst": f"10.{n}.0.0/16"}, *hop
        yield "ipv4", {"vrf_id": vrf, "ipv4_dst": f"10.{n}.1.0/24"}, "set_nexthop_id", n
        yield "ipv6", {"vrf_id": vrf, "ipv6_dst": f"2001:db8:{n:x}::/48"}, *hop
        yield "ipv6", {"vrf_id": vrf, "ipv6_dst": f"{_TUNNEL_ENDS + n}/128"}, "set_nexthop_id", n


def _acls(n):
    actions = ("acl_forward",), ("acl_copy", 1), ("acl_mirror", n % 3 + 1), ("acl_forward",)
    yield "acl_ingress", {"l4_dst_port": 1000 + n}, *(actions[n % 4] if n > 1 else ["acl_drop"])
    limiting = "set_qos_queue_and_cancel_copy_above_rate_limit"
    yield "acl_ingress_qos", {"l4_dst_port": 1000 + n}, limiting, 1
    yield "acl_ingress_security", {"is_ipv4": 1, "dst_ip": f"10.{n}.0.0/16"}, "acl_forward"
    yield "acl_ingress_counting", {"dscp": n - 1}, "acl_count"
    if n <= 3:
        mirroring = "mirror_with_vlan_tag_and_ipfix_encapsulation"
        yield (
            "mirror_session",
            {"mirror_session_id": n},
            mirroring,
            n,
            n,
            _ROUTER,
            2 << 40,
            7,
            _SITES,
            _SITES + n,
            9,
            9,
        )
        marks = {"marked_to_copy": n % 2, "marked_to_mirror": n // 2}
        yield "ingress_clone", marks, "ingress_clone", n // 2 + 1


def _entry(table, n, match, action, arguments):
    entry = p4r.TableEntry()
    table.fill_checked_key(entry, parse_match(table.layout, match), n * table.needs_priority)
    table.fill_action(entry, Action(table.action(action).id, tuple(arguments)))
    if table.profile_id:  # with one member, since the specification leaves a selector's choice open
        call = p4r.Action.FromString(entry.action.action.SerializeToString())
        entry.action.action_profile_action_set.action_profile_actions.add(action=call, weight=1)
    if table.has_meter:
        entry.meter_config.CopyFrom([*COLOURS.values()][n % 3])
    return entry
