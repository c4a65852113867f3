"""Reads the `route`, `arp`, `ifconfig` and `ip` commands of hosts. None is ever run."""

import ipaddress
import re
from dataclasses import replace

from p4delegate_testbed.topology.model import Host, Interface

_MAC = re.compile(r"[0-9a-f][02468ace](:[0-9a-f]{2}){5}")
_DEVICE = re.compile(r"(?: dev| -i|(?<=^ifconfig)) (\S+)")
_IPV6 = re.compile(r"::|(:[0-9a-f]{1,4}){7}| -6 |inet6")
_NEEDLESS = re.compile(
    r" (lladdr|-net|-host|onlink|nud permanent|nodad|up|-4|-6|-a inet6|inet6?)(?= |$)"
)
_ROUTE = re.compile(r"(?:ip )?route add (\S+)(?: netmask (\S+))?(?: (?:gw|via) (\S+))?")
_NEIGHBOUR = re.compile(r"(?:arp -s|ip neigh\w* (?:add|replace)) (\S+) (\S+)")
_ADD_ADDRESS = re.compile(r"(?:ip a\w*|ifconfig) add ([0-9a-f.:]+(?:/\d+)?)")
_SET_ADDRESS = re.compile(r"ifconfig ([0-9.]+)(?:/| netmask )([0-9.]+)")


def parse_mac(text: str) -> str:
    """Returns a MAC address in its usual form. Raises `ValueError` if no host can have it."""
    mac = text.strip().lower().replace("-", ":")
    if not _MAC.fullmatch(mac) or not mac.strip("0:"):
        raise ValueError(f"{text!r} is not a host's MAC address, such as 08:00:00:00:01:11")
    return mac


def with_address(interface: Interface, address: str) -> Interface:
    """Returns the interface with one more address, which may be of either version."""
    parsed = ipaddress.ip_interface(address)
    if str(parsed) in interface.all_ips:
        return interface
    if parsed.version == 4 and interface.ip is None:
        return replace(interface, ip=str(parsed))
    return replace(interface, more_ips=(*interface.more_ips, str(parsed)))


def after_command(host: Host, command: str) -> Host | None:
    """Returns the host as a command leaves it, or None for a command of any other kind."""
    text = " ".join(command.lower().split())
    is_ipv6 = bool(_IPV6.search(text))
    device = _DEVICE.search(text)
    if device and device[1] == "lo":
        return None
    words = _NEEDLESS.sub("", _DEVICE.sub("", text))
    number = _named(host, device[1]) if device else _next_to(host, words)
    try:
        changed = _after(host.interfaces[number], words, is_ipv6=is_ipv6)
    except ValueError:
        if is_ipv6:  # `ip` has many more forms for these than are read here
            return None
        raise
    return host.with_interface(number, changed) if changed else None


def _after(interface: Interface, words: str, *, is_ipv6: bool) -> Interface | None:
    if found := _ROUTE.fullmatch(words):
        target, netmask, gateway = found.groups()
        if target == "default":
            target = "::/0" if is_ipv6 else "0.0.0.0/0"
        if is_ipv6:
            route = {
                str(ipaddress.IPv6Network(target)): gateway and str(ipaddress.IPv6Address(gateway))
            }
            return replace(interface, ipv6_routes={**interface.ipv6_routes, **route})
        network = ipaddress.IPv4Network(f"{target}/{netmask}" if netmask else target)
        gateway = gateway and str(ipaddress.IPv4Address(gateway))
        return replace(interface, routes={**interface.routes, str(network): gateway})
    if found := _NEIGHBOUR.fullmatch(words):
        neighbour = {str(ipaddress.ip_address(found[1])): parse_mac(found[2])}
        return replace(interface, neighbours={**interface.neighbours, **neighbour})
    if found := _ADD_ADDRESS.fullmatch(words):
        return with_address(interface, found[1])
    if found := _SET_ADDRESS.fullmatch(words):
        return replace(interface, ip=str(ipaddress.IPv4Interface(f"{found[1]}/{found[2]}")))
    return None


def _named(host: Host, device: str) -> int:
    """Returns the number of the interface that a command names. An unknown name means the first."""
    names = [each.interface.lower() for each in host.interfaces]
    if device in names:
        return names.index(device)
    return next((n for n in range(len(names)) if device.endswith(f"eth{n}")), 0)


def _next_to(host: Host, words: str) -> int:
    """Returns the number of the interface whose subnet has a command's gateway or neighbour."""
    found = re.search(r" (?:gw|via|-s) (\S+)", words)
    try:
        address = ipaddress.ip_address(found[1] if found else "")
    except ValueError:
        return 0
    for number, interface in enumerate(host.interfaces):
        if any(address in ipaddress.ip_interface(ip).network for ip in interface.all_ips):
            return number
    return 0
