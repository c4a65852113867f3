"""A stand-in for p4-utils' `NetworkAPI`. It starts nothing, and records what a script asks for.

Methods and parameters have p4-utils' names, since scripts pass arguments by keyword. A method
whose name ends in `All` is the one without that ending, applied to every node or link.
"""

# ruff: noqa: N802, N803

import functools
import re
from collections.abc import Callable
from typing import Any, NoReturn

from p4delegate_testbed.topology.model import natural
from p4delegate_testbed.topology.p4utils.app_file import DEFAULT_IP_BASE, free_numbers
from p4delegate_testbed.topology.p4utils.strategies import address_between_switches, assign_hosts
from p4delegate_testbed.topology.sketch import Json, mac_of

_ABOUT_THE_RUNNER = re.compile(
    r"(en|dis)able(Cli|(Log|PcapDump|Scheduler)(All)?)|disableDebugger(All)?"
    r"|setLogLevel|printPortMapping|cleanup"
)
"""These calls say how p4-utils runs a network, and not what the network is."""
_WITHOUT_EFFECT = re.compile(
    r"execScript|addTask(File)?|enableDebugger(All)?|setMaxQueueSize(All)?"
    r"|set(ThriftPort|GrpcPort|TopologyFile|Net|SwitchClient)"
)
_OTHER_NODES = {
    "addRouter": "routers",
    "addSwitch": "switches that run no P4",
    "addTofino": "Tofino switches",
    "addNode": "nodes of other kinds",
}
_OF_LINKS = "setBw", "setDelay", "setLoss"
_OF_HOSTS = "enableDhcp", "disableDhcp"


class NotSupportedError(AttributeError):
    """A script asks for something that a testbed does not have."""


class Started(BaseException):
    """Ends a script at `startNetwork`. A script's `except Exception` lets it pass."""

    def __init__(self, network: "NetworkAPI") -> None:
        self.network = network


class Record:
    """What a script has asked for. It is kept apart from the attributes of a script's subclass."""

    def __init__(self) -> None:
        self.nodes: dict[str, Json] = {}
        self.links: dict[str, dict[str, dict[Any, Json]]] = {}
        """By one end, the other end and a key. Mininet lists links in this order."""
        self.arp = {"auto_arp_tables": True, "auto_gw_arp": True}
        self.ip_base = DEFAULT_IP_BASE
        self.compiler_options = ""
        self.without_effect: list[str] = []
        """The names of the methods that were called to no effect."""


class NetworkAPI:
    """Records a network's nodes and links."""

    def __init__(self, *args: Any, **params: Any) -> None:
        self.p4delegate_record = Record()
        self.build(*args, **params)

    def build(self, *args: Any, **params: Any) -> None:
        """Does nothing. As with any topology of Mininet's, a subclass may build itself here."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        if _ABOUT_THE_RUNNER.fullmatch(name):
            return lambda *_, **__: None
        if _WITHOUT_EFFECT.fullmatch(name):
            return lambda *_, **__: self.p4delegate_record.without_effect.append(name)
        if name.endswith("All") and hasattr(NetworkAPI, name.removesuffix("All")):
            return functools.partial(self._call_for_all, name.removesuffix("All"))
        if name in _OTHER_NODES:
            raise NotSupportedError(
                f"{name}: {_OTHER_NODES[name]} are not supported, only hosts and P4 switches are;"
                " take them out, or make them P4 switches"
            )
        raise NotSupportedError(
            f"NetworkAPI.{name} is not available, since the network is only recorded here;"
            " do without it"
        )

    def startNetwork(self) -> NoReturn:
        raise Started(self)

    def setIpBase(self, ipBase: str) -> None:
        self.p4delegate_record.ip_base = ipBase

    def setCompiler(self, compilerClass: type | None = None, **kwargs: Any) -> None:
        record = self.p4delegate_record
        record.compiler_options = kwargs.get("opts", record.compiler_options)
        if compilerClass and compilerClass.__name__ != "P4C":
            record.without_effect.append(f"setCompiler({compilerClass.__name__})")

    def enableArpTables(self) -> None:
        self.p4delegate_record.arp["auto_arp_tables"] = True

    def disableArpTables(self) -> None:
        self.p4delegate_record.arp["auto_arp_tables"] = False

    def enableGwArp(self) -> None:
        self.p4delegate_record.arp["auto_gw_arp"] = True

    def disableGwArp(self) -> None:
        self.p4delegate_record.arp["auto_gw_arp"] = False

    # Nodes

    def addHost(self, name: str, **opts: Any) -> str:
        self.p4delegate_record.nodes[name] = opts | {"isHost": True}
        return name

    def addP4Switch(self, name: str, **opts: Any) -> str:
        self.p4delegate_record.nodes[name] = opts | {"isSwitch": True, "isP4Switch": True}
        return name

    def addP4RuntimeSwitch(self, name: str, **opts: Any) -> str:
        return self.addP4Switch(name, **opts | {"isP4RuntimeSwitch": True})

    def getNode(self, name: str) -> Json:
        if not self.isNode(name):
            raise ValueError(f"there is no node {name!r}; add it before it is used")
        return self.p4delegate_record.nodes[name]

    nodeInfo = getNode  # noqa: N815

    def updateNode(self, name: str, **opts: Any) -> str:
        self.getNode(name).update(opts)
        return name

    def deleteNode(self, name: str) -> None:
        for node1, node2, key in self.links(withKeys=True):
            if name in (node1, node2):
                self.deleteLink(node1, node2, key)
        del self.p4delegate_record.nodes[name]

    def isNode(self, name: str) -> bool:
        return name in self.p4delegate_record.nodes

    def isHost(self, name: str) -> bool:
        return "isHost" in self.getNode(name)

    def isP4Switch(self, name: str) -> bool:
        return "isP4Switch" in self.getNode(name)

    isSwitch = isP4Switch  # noqa: N815

    def isP4RuntimeSwitch(self, name: str) -> bool:
        return "isP4RuntimeSwitch" in self.getNode(name)

    def nodes(self, sort: bool = True, withInfo: bool = False) -> list[Any]:
        return self._nodes_that(self.isNode, sort, withInfo)

    def hosts(self, sort: bool = True, withInfo: bool = False) -> list[Any]:
        return self._nodes_that(self.isHost, sort, withInfo)

    def p4switches(self, sort: bool = True, withInfo: bool = False) -> list[Any]:
        return self._nodes_that(self.isP4Switch, sort, withInfo)

    switches = p4switches

    def p4rtswitches(self, sort: bool = True, withInfo: bool = False) -> list[Any]:
        return self._nodes_that(self.isP4RuntimeSwitch, sort, withInfo)

    def setDefaultRoute(self, name: str, default_route: str) -> None:
        self.updateNode(name, defaultRoute=f"via {default_route}")

    def enableDhcp(self, name: str) -> None:
        self.updateNode(name, dhcp=True)

    def disableDhcp(self, name: str) -> None:
        self.getNode(name).pop("dhcp", None)

    def setP4Source(self, name: str, p4_src: str) -> None:
        self.updateNode(name, p4_src=p4_src)

    def setP4CliInput(self, name: str, cli_input: str) -> None:
        self.updateNode(name, cli_input=cli_input)

    def setP4SwitchId(self, name: str, id: int) -> None:
        self.updateNode(name, device_id=id)

    def setPriorityQueueNum(self, name: str, queue_num: int) -> None:
        self.updateNode(name, priority_queues_num=queue_num)

    def enableCpuPort(self, name: str) -> None:
        self.updateNode(name, cpu_port=True)

    def disableCpuPort(self, name: str) -> None:
        self.getNode(name).pop("cpu_port", None)

    def hasCpuPort(self, name: str) -> bool:
        return bool(self.getNode(name).get("cpu_port"))

    # Links

    def addLink(
        self,
        node1: str,
        node2: str,
        port1: int | None = None,
        port2: int | None = None,
        key: Any = None,
        **opts: Any,
    ) -> Any:
        for name in node1, node2:
            self.getNode(name)
        links = self.p4delegate_record.links
        parallel = links.setdefault(node1, {}).setdefault(node2, {})
        links.setdefault(node2, {})[node1] = parallel
        if key is None:
            key = max((each for each in parallel if isinstance(each, int)), default=0) + 1
        parallel[key] = opts | {"node1": node1, "node2": node2, "port1": port1, "port2": port2}
        return key

    def areNeighbors(self, node1: str, node2: str) -> bool:
        return node2 in self.p4delegate_record.links.get(node1, {})

    def getLink(self, node1: str, node2: str, key: Any = None) -> tuple[Json, Any]:
        if not self.areNeighbors(node1, node2):
            raise ValueError(f"no link joins {node1} to {node2}; add it before it is used")
        parallel = self.p4delegate_record.links[node1][node2]
        key = min(parallel) if key is None else key
        return parallel[key], key

    def linkInfo(self, src: str, dst: str, key: Any = None) -> Json:
        return self.getLink(src, dst, key)[0]

    def deleteLink(self, node1: str, node2: str, key: Any = None) -> None:
        links = self.p4delegate_record.links
        key = self.getLink(node1, node2, key)[1]
        del links[node1][node2][key]
        if links[node1][node2]:
            return
        for name, other in (node1, node2), (node2, node1):
            del links[name][other]
            if not links[name]:
                del links[name]

    def popLink(self, node1: str, node2: str, key: Any = None) -> tuple[Json, Any]:
        found = self.getLink(node1, node2, key)
        self.deleteLink(node1, node2, key)
        return found

    def updateLink(self, node1: str, node2: str, key: Any = None, **opts: Any) -> Any:
        """Adds the link anew, which moves it in the order of links, as it does in p4-utils."""
        link, key = self.popLink(node1, node2, key)
        if link["node1"] != node1:
            other_side = str.maketrans("12", "21")
            opts = {name.translate(other_side): value for name, value in opts.items()}
        return self.addLink(key=key, **link | opts)

    def links(
        self, sort: bool = False, withKeys: bool = False, withInfo: bool = False
    ) -> list[Any]:
        found = [
            (link["node1"], link["node2"], key, link)
            for name, neighbours in self.p4delegate_record.links.items()
            for other, parallel in neighbours.items()
            if name <= other
            for key, link in parallel.items()
        ]
        if sort:
            found.sort(key=lambda each: [natural(str(part)) for part in each[:3]])
        return [
            (node1, node2, *([key] if withKeys else []), *([link] if withInfo else []))
            for node1, node2, key, link in found
        ]

    def setBw(self, node1: str, node2: str, bw: float, key: Any = None) -> Any:
        return self.updateLink(node1, node2, key, bw=bw)

    def setDelay(self, node1: str, node2: str, delay: int, key: Any = None) -> Any:
        return self.updateLink(node1, node2, key, delay=f"{delay}ms")

    def setLoss(self, node1: str, node2: str, loss: float, key: Any = None) -> Any:
        """Takes a share from 0 to 1, whereas a link's option `loss` is in per cent."""
        return self.updateLink(node1, node2, key, loss=loss * 100)

    def setIntfName(self, node1: str, node2: str, intfName: str, key: Any = None) -> Any:
        return self.updateLink(node1, node2, key, intfName1=intfName)

    def setIntfPort(self, node1: str, node2: str, port: int, key: Any = None) -> Any:
        return self.updateLink(node1, node2, key, port1=port)

    def setIntfMac(self, node1: str, node2: str, mac: str, key: Any = None) -> Any:
        return self.updateLink(node1, node2, key, addr1=mac)

    def setIntfIp(self, node1: str, node2: str, ip: str, key: Any = None) -> Any:
        if self.isP4Switch(node1):
            return self.updateLink(node1, node2, key, sw_ip1=ip)
        return self.updateLink(node1, node2, key, params1={"ip": ip})

    # A strategy covers the links that exist when it is called, and later calls override it.

    def l2(self) -> None:
        self._assign_addresses("l2")

    def mixed(self) -> None:
        self._assign_addresses("mixed")

    def l3(self) -> None:
        self._assign_addresses("l3")

    def _assign_addresses(self, strategy: str) -> None:
        ids = dict.fromkeys(self.p4switches(), 0) if strategy == "l2" else self._assign_ids()
        to_hosts = []
        for ends in self.links():
            if all(map(self.isP4Switch, ends)) and strategy != "l2":
                for side, (name, other) in enumerate((ends, ends[::-1]), start=1):
                    label = address_between_switches(ids[ends[0]], ids[ends[1]], side)
                    self.setIntfIp(name, other, label)
            elif self.isHost(ends[0]) != self.isHost(ends[1]):
                to_hosts.append(sorted(ends, key=self.isP4Switch))
        addresses = assign_hosts(strategy, [(host, ids[switch]) for host, switch in to_hosts])
        for (host, switch), (ip, gateway) in zip(to_hosts, addresses, strict=True):
            self.setIntfIp(host, switch, ip)
            self.setIntfMac(host, switch, mac_of(ip))
            self.setIntfMac(switch, host, mac_of(ip, "00:01"))
            if gateway:
                self.setIntfIp(switch, host, f"{gateway}/24")
                self.setDefaultRoute(host, gateway)

    def _assign_ids(self) -> dict[str, int]:
        switches = dict(self.p4switches(withInfo=True))
        free = free_numbers(each.get("device_id") for each in switches.values())
        for switch in switches.values():
            if switch.get("device_id") is None:
                switch["device_id"] = next(free)
        return {name: switch["device_id"] for name, switch in switches.items()}

    def _nodes_that(self, fits: Callable[[str], bool], sort: bool, with_info: bool) -> list[Any]:
        names = list(filter(fits, self.p4delegate_record.nodes))
        if sort:
            names.sort(key=natural)
        return [(name, self.getNode(name)) for name in names] if with_info else names

    def _call_for_all(self, method: str, *args: Any, **kwargs: Any) -> None:
        call = getattr(self, method)
        if method in _OF_LINKS:
            for node1, node2, key in self.links(withKeys=True):
                call(node1, node2, *args, key=key, **kwargs)
        else:
            for name in self.hosts() if method in _OF_HOSTS else self.p4switches():
                call(name, *args, **kwargs)
