"""Reads the `route`, `arp` and `ip` commands of a topology's hosts. None is ever run."""

import ipaddress
import re
from dataclasses import replace

from p4delegate_testbed.topology.model import Host

_MAC = re.compile(r"[0-9a-f][02468ace](:[0-9a-f]{2}){5}")
_ONE_INTERFACE = re.compile(r" (dev|-i) \S+| (lladdr|-net|-host|onlink|nud permanent)\b")
_ROUTE = re.compile(r"(?:ip )?route add (\S+)(?: netmask (\S+))?(?: (?:gw|via) (\S+))?")
_NEIGHBOUR = re.compile(r"(?:arp -s|ip neigh\w* (?:add|replace)) (\S+) (\S+)")


def parse_mac(text: str) -> str:
    mac = text.strip().lower().replace("-", ":")
    if not _MAC.fullmatch(mac) or not mac.strip("0:"):
        raise ValueError(f"{text!r} is not a host's MAC address, such as 08:00:00:00:01:11")
    return mac


def is_about_ipv6(command: str) -> bool:
    return bool(re.search(r"::|(:[0-9a-f]{1,4}){7}| -6 |inet6|ipv6", command, re.IGNORECASE))


def after_command(host: Host, command: str) -> Host | None:
    """None for a command of any other kind."""
    if is_about_ipv6(command):
        return None
    words = _ONE_INTERFACE.sub("", " ".join(command.lower().split()))
    if found := _ROUTE.fullmatch(words):
        target, netmask, gateway = found.groups()
        target = "0.0.0.0/0" if target == "default" else target
        network = ipaddress.IPv4Network(f"{target}/{netmask}" if netmask else target)
        gateway = gateway and str(ipaddress.IPv4Address(gateway))
        return replace(host, routes={**host.routes, str(network): gateway})
    if found := _NEIGHBOUR.fullmatch(words):
        neighbour = {str(ipaddress.IPv4Address(found[1])): parse_mac(found[2])}
        return replace(host, neighbours={**host.neighbours, **neighbour})
    return None
