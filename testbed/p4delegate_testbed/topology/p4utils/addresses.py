"""Gives out addresses as p4-utils does, with the routes and ARP entries that go with them."""

import ipaddress
from collections.abc import Iterator
from dataclasses import dataclass

from p4delegate_testbed.topology.interfaces import LONGEST_NAME
from p4delegate_testbed.topology.model import HOST_INTERFACE, Labels
from p4delegate_testbed.topology.p4utils.app_file import App, AppLink
from p4delegate_testbed.topology.p4utils.strategies import address_between_switches, assign_hosts
from p4delegate_testbed.topology.sketch import Json, mac_of


@dataclass(slots=True)
class _Attachment:
    """A host, and its link to a switch."""

    switch: str
    ip: str | None
    mac: str | None
    gateway: str | None
    switch_ip: str | None
    switch_mac: str | None
    interface: str | None


class Addresses:
    def __init__(
        self,
        app: App,
        switches: dict[str, Json],
        links: list[AppLink],
        unused: list[str],
        ip_base: str,
    ) -> None:
        self._app, self._network, self._switches, self._unused = app, app.topology, switches, unused
        self._attached = dict(each for link in links for each in self._attachments(link))
        if app.strategy != "manual":
            self._assign()
        taken = {each.ip.partition("/")[0] for each in self._attached.values() if each.ip}
        base = ipaddress.ip_network(ip_base)
        free = (f"{ip}/{base.prefixlen}" for ip in base.hosts() if str(ip) not in taken)
        for name, host in self._attached.items():
            if host.ip == "auto":
                raise ValueError(
                    f"topology.hosts.{name}.ip: there is no DHCP here; give an address"
                )
            host.ip = host.ip or next(free, None)
            if not host.ip:
                raise ValueError(f"{base} has no address left for {name}; give a wider IP base")
            if app.is_old:
                _complete_as_before_2021(host)
            host.mac = host.mac or mac_of(host.ip)

    def hosts(self) -> dict[str, Json]:
        """In the tutorials' form."""
        hosts = {}
        for name, given in self._network.hosts.items():
            hosts[name] = {k: v for k, v in given.items() if k not in ("defaultRoute", "gw")}
            if it := self._attached.get(name):
                if given.get("defaultRoute") and not it.gateway:
                    place = f"topology.hosts.{name}.defaultRoute"
                    self._unused.append(f"{place}, which is not via a gateway,")
                theirs, usual = given.get("commands", []), f"{name}-{HOST_INTERFACE}"
                commands = [*self._commands(it), *theirs] if isinstance(theirs, list) else theirs
                interface = it.interface or (
                    usual if len(usual) <= LONGEST_NAME else HOST_INTERFACE
                )
                hosts[name] |= {
                    "ip": it.ip,
                    "mac": it.mac,
                    "commands": commands,
                    "interface": interface,
                }
        return hosts

    def labels(self, link: AppLink) -> Labels:
        ends, macs, ips = link.edge.ends, {}, {}
        for side, (name, other) in enumerate((ends, ends[::-1]), 1):
            macs[name], ips[name] = (link.options.get(f"{key}{side}") for key in ("addr", "sw_ip"))
            if host := self._attached.get(other):
                macs[name], ips[name] = host.switch_mac, host.switch_ip
            elif self._app.strategy in ("l3", "mixed") and name in self._switches:
                first, second = (self._switches[end]["device_id"] for end in ends)
                ips[name] = address_between_switches(first, second, side)
        return Labels(link.options.get("weight", 1), macs, ips)

    def _attachments(self, link: AppLink) -> Iterator[tuple[str, _Attachment]]:
        for near, far in (1, 2), (2, 1):
            name, other = link.edge.ends[near - 1], link.edge.ends[far - 1]
            if (given := self._network.hosts.get(name)) is None:
                continue
            parameters = link.options.get(f"params{near}")
            ip = parameters.get("ip") if isinstance(parameters, dict) else None
            via = str(given.get("defaultRoute")).partition("via")[2].split()
            values = (
                given.get("ip", ip),
                given.get("mac", link.options.get(f"addr{near}")),
                next(iter(via), given.get("gw")),
                link.options.get(f"sw_ip{far}", self._network.switches.get(other, {}).get(name)),
                link.options.get(f"addr{far}"),
                link.options.get(f"intfName{near}"),
            )
            yield name, _Attachment(other, *(each and str(each).strip() for each in values))

    def _assign(self) -> None:
        """Gives the hosts the addresses of the strategy, in the order of the file."""
        strategy, specs = self._app.strategy, self._network.hosts
        hosts = {name: self._attached[name] for name in specs if name in self._attached}
        hosts = {name: host for name, host in hosts.items() if host.switch in self._switches}
        ids = (int(str(self._switches[host.switch]["device_id"])) for host in hosts.values())
        addresses = assign_hosts(strategy, list(zip(hosts, ids, strict=True)))
        for (name, host), (ip, gateway) in zip(hosts.items(), addresses, strict=True):
            own = {} if self._app.is_old else specs[name]
            if "ip" in own:
                continue
            if host.ip:
                self._unused.append(f"the address of {name}, since {strategy} assigns one,")
            host.ip = ip
            try:
                host.mac, host.switch_mac = (
                    own.get("mac") or mac_of(host.ip),
                    mac_of(host.ip, "00:01"),
                )
            except ValueError as error:
                raise ValueError(f"topology.hosts.{name}: {error}") from None
            if gateway:
                host.gateway, host.switch_ip = gateway, f"{gateway}/24"

    def _commands(self, host: _Attachment) -> Iterator[str]:
        """Its default route, and the ARP entries that p4-utils makes unless it is told not to."""
        default, hosts = self._network.default, list(self._attached.values())
        if host.gateway:
            yield f"route add default gw {host.gateway}"
        if host.gateway and default.get("auto_gw_arp", True):
            ends = [
                each for each in hosts if (each.switch_ip or "").partition("/")[0] == host.gateway
            ]
            for each in [host] if self._app.is_old else ends:
                yield f"arp -s {host.gateway} {each.switch_mac or mac_of(host.gateway, '00:01')}"
        own = ipaddress.IPv4Interface(str(host.ip)).network
        for each in hosts if default.get("auto_arp_tables", True) else ():
            if each is not host and (its := ipaddress.IPv4Interface(str(each.ip))).network == own:
                yield f"arp -s {its.ip} {each.mac}"


def _complete_as_before_2021(host: _Attachment) -> None:
    host.ip = host.ip if "/" in str(host.ip) else f"{host.ip}/24"
    if not host.switch_mac:
        host.switch_mac = (
            mac_of(host.switch_ip) if host.switch_ip else mac_of(str(host.ip), "00:01")
        )
