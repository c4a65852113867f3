"""Gives out addresses as p4-utils does, with the routes and ARP entries that go with them."""

import ipaddress
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from p4delegate.files import whole_number
from p4delegate_testbed.topology.interfaces import LONGEST_NAME
from p4delegate_testbed.topology.model import Labels
from p4delegate_testbed.topology.p4utils.app_file import App, AppLink
from p4delegate_testbed.topology.p4utils.strategies import address_between_switches, assign_hosts
from p4delegate_testbed.topology.sketch import Edge, Json, mac_of, numbered_mac


@dataclass(slots=True)
class _Attachment:
    """One interface of a host, and its link to a switch."""

    host: str
    port: int
    switch: str
    ip: str | None
    mac: str | None
    switch_ip: str | None
    switch_mac: str | None
    interface: str | None
    number: int = 0
    """Its place among the host's interfaces, in the order of their ports."""

    def settings(self) -> Json:
        """Returns the interface in the tutorials' form."""
        usual = f"{self.host}-eth{self.port}"
        name = self.interface or (usual if len(usual) <= LONGEST_NAME else f"eth{self.number}")
        return {"ip": self.ip, "mac": self.mac, "interface": name}


class Addresses:
    """The addresses of a `p4app.json`'s hosts. What has no effect is added to `unused`."""

    def __init__(
        self,
        app: App,
        switches: dict[str, Json],
        links: list[AppLink],
        unused: list[str],
        ip_base: str,
    ) -> None:
        self._app = app
        self._network = app.topology
        self._switches = switches
        self._unused = unused
        self._gateways = {name: _gateway(given) for name, given in self._network.hosts.items()}
        self._of_link: dict[int, _Attachment] = {}
        """By the link's `id`, in the links' order."""
        self._of_host: dict[str, list[_Attachment]] = {name: [] for name in self._network.hosts}
        self._attach(links)
        if app.strategy != "manual":
            self._assign()
        self._fill_in(ip_base)

    def hosts(self) -> dict[str, Json]:
        """Returns the hosts in the tutorials' form."""
        hosts = {}
        for name, given in self._network.hosts.items():
            hosts[name] = {k: v for k, v in given.items() if k not in ("defaultRoute", "gw")}
            if not self._of_host[name]:
                continue
            if given.get("defaultRoute") and not self._gateways[name]:
                place = f"topology.hosts.{name}.defaultRoute"
                self._unused.append(f"{place}, which is not via a gateway,")
            theirs = given.get("commands", [])
            commands = [*self._commands(name), *theirs] if isinstance(theirs, list) else theirs
            first, *more = (each.settings() for each in self._of_host[name])
            hosts[name] |= first | {"commands": commands, "more_interfaces": more}
        return hosts

    def edge(self, link: AppLink) -> Edge:
        """Returns a link's edge, on which a host's further interface is named like `h1-eth1`."""
        own = self._of_link.get(id(link))
        if not own or not own.number:
            return link.edge
        a, b = (f"{end}-eth{own.number}" if end == own.host else end for end in link.edge.ends)
        return link.edge._replace(ends=(a, b))

    def labels(self, link: AppLink) -> Labels:
        """Returns what p4-utils tells its controllers about a link."""
        ends = link.edge.ends
        macs = {name: link.options.get(f"addr{side}") for side, name in enumerate(ends, start=1)}
        ips = {name: link.options.get(f"sw_ip{side}") for side, name in enumerate(ends, start=1)}
        if own := self._of_link.get(id(link)):
            macs[own.switch] = own.switch_mac
            ips[own.switch] = own.switch_ip
        elif self._app.strategy in ("l3", "mixed"):
            first, second = (self._switches[end]["device_id"] for end in ends)
            for side, name in enumerate(ends, start=1):
                ips[name] = address_between_switches(first, second, side)
        return Labels(link.options.get("weight", 1), macs, ips)

    def _attach(self, links: list[AppLink]) -> None:
        """Numbers each host's interfaces from 0. The first gets the host's own addresses."""
        ends = [
            (link, side)
            for link in links
            for side in (1, 2)
            if link.edge.ends[side - 1] in self._network.hosts
        ]
        taken = {(k.edge.ends[side - 1], str(k.edge.ports[side - 1])) for k, side in ends}
        for link, side in ends:
            host = link.edge.ends[side - 1]
            port = whole_number(str(link.edge.ports[side - 1]))
            if port is None:
                port = next(n for n in itertools.count() if (host, str(n)) not in taken)
                taken.add((host, str(port)))
            self._of_link[id(link)] = self._attachment(link, side, port)
            self._of_host[host].append(self._of_link[id(link)])
        for host, attachments in self._of_host.items():
            attachments.sort(key=lambda each: each.port)
            for number, each in enumerate(attachments):
                each.number = number
            for first in attachments[:1]:
                first.ip = _text(self._network.hosts[host].get("ip", first.ip))
                first.mac = _text(self._network.hosts[host].get("mac", first.mac))

    def _attachment(self, link: AppLink, near: int, port: int) -> _Attachment:
        far = 3 - near
        host = link.edge.ends[near - 1]
        switch = link.edge.ends[far - 1]
        parameters = link.options.get(f"params{near}")
        values = (
            parameters.get("ip") if isinstance(parameters, dict) else None,
            link.options.get(f"addr{near}"),
            link.options.get(f"sw_ip{far}", self._network.switches.get(switch, {}).get(host)),
            link.options.get(f"addr{far}"),
            link.options.get(f"intfName{near}"),
        )
        ip, mac, switch_ip, switch_mac, interface = map(_text, values)
        return _Attachment(host, port, switch, ip, mac, switch_ip, switch_mac, interface)

    def _assign(self) -> None:
        """Gives the hosts the addresses of the strategy, in the order of the file."""
        strategy = self._app.strategy
        attachments = [
            each for its in self._of_host.values() for each in its if each.switch in self._switches
        ]
        links = [(e.host, int(str(self._switches[e.switch]["device_id"]))) for e in attachments]
        for each, (ip, gateway) in zip(attachments, assign_hosts(strategy, links), strict=True):
            own = {} if self._app.is_old or each.number else self._network.hosts[each.host]
            if "ip" in own:
                continue
            if each.ip:
                self._unused.append(f"the address of {each.host}, since {strategy} assigns one,")
            each.ip = ip
            try:
                each.mac = own.get("mac") or mac_of(ip)
                each.switch_mac = mac_of(ip, "00:01")
            except ValueError as error:
                raise ValueError(f"topology.hosts.{each.host}: {error}") from None
            if gateway:
                self._gateways[each.host] = gateway
                each.switch_ip = f"{gateway}/24"

    def _fill_in(self, ip_base: str) -> None:
        """Gives out the addresses that are still open. `auto` leaves a host without, for DHCP."""
        taken = {each.ip.partition("/")[0] for each in self._of_link.values() if each.ip}
        base = ipaddress.ip_network(ip_base)
        free = (f"{ip}/{base.prefixlen}" for ip in base.hosts() if str(ip) not in taken)
        for number, each in enumerate(self._of_link.values(), start=1):
            if each.ip == "auto":
                self._unused.append(f"DHCP for {each.host}, which starts with no address,")
                each.ip = None
                each.mac = each.mac or numbered_mac(number)
                continue
            each.ip = each.ip or next(free, None)
            if not each.ip:
                raise ValueError(
                    f"{base} has no address left for {each.host}; give a wider IP base"
                )
            if self._app.is_old:
                _complete_as_before_2021(each)
            each.mac = each.mac or mac_of(each.ip)

    def _commands(self, host: str) -> Iterator[str]:
        """Yields a host's default route, and the ARP entries that p4-utils makes by default."""
        default = self._network.default
        gateway = self._gateways[host]
        if gateway:
            yield f"route add default gw {gateway}"
        if gateway and default.get("auto_gw_arp", True):
            ends = [
                each
                for each in self._of_link.values()
                if (each.switch_ip or "").partition("/")[0] == gateway
            ]
            for each in self._of_host[host][:1] if self._app.is_old else ends:
                yield f"arp -s {gateway} {each.switch_mac or mac_of(gateway, '00:01')}"
        if not default.get("auto_arp_tables", True):
            return
        for own in (each for each in self._of_host[host] if each.ip):
            subnet = ipaddress.ip_interface(str(own.ip)).network
            for other in (each for each in self._of_link.values() if each.ip and each.host != host):
                address = ipaddress.ip_interface(str(other.ip))
                if address.network == subnet:
                    yield f"arp -i {own.settings()['interface']} -s {address.ip} {other.mac}"


def _text(value: object) -> str | None:
    return str(value).strip() if value else None


def _gateway(host: Json) -> str | None:
    via = str(host.get("defaultRoute")).partition("via")[2].split()
    return _text(next(iter(via), host.get("gw")))


def _complete_as_before_2021(host: _Attachment) -> None:
    host.ip = host.ip if "/" in str(host.ip) else f"{host.ip}/24"
    if not host.switch_mac:
        host.switch_mac = (
            mac_of(host.switch_ip) if host.switch_ip else mac_of(str(host.ip), "00:01")
        )
