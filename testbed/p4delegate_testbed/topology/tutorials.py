"""Reads the `topology.json` of p4lang/tutorials."""

import contextlib
import ipaddress
import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, StrictBool

from p4delegate.config import (
    MAX_PORT,
    CapacitySetting,
    CpuPort,
    DeviceId,
    Name,
    split_capacity,
    split_port,
)
from p4delegate.errors import InputError
from p4delegate.files import validate
from p4delegate.settings import Lenient
from p4delegate_testbed.topology import quantities
from p4delegate_testbed.topology.host_commands import after_command, parse_mac, with_address
from p4delegate_testbed.topology.model import (
    DEFAULT_CPU_PORT,
    DEFAULT_MTU,
    HOST_INTERFACE,
    End,
    Host,
    Interface,
    Link,
    Switch,
    Topology,
)


def _check_ip(text: str) -> str:
    """Returns an address with its prefix length, which by default is that of a usual subnet."""
    if ":" in text:
        return str(ipaddress.IPv6Interface(text if "/" in text else f"{text}/64"))
    return str(ipaddress.IPv4Interface(text if "/" in text else f"{text}/24"))


_Ip = Annotated[str, AfterValidator(_check_ip)]
_Mac = Annotated[str, AfterValidator(parse_mac)]
_InterfaceName = Annotated[str, Field(pattern=r"^[\w.-]{1,15}$")]
_MOST_INTERFACES = 256  # an interface's number is one byte of its default MAC address


class _InterfaceSpec(Lenient):
    ip: _Ip | None = None
    mac: _Mac | None = None
    interface: _InterfaceName | None = None


class _HostSpec(Lenient):
    ip: _Ip | None
    mac: _Mac
    commands: list[str] = []
    interface: _InterfaceName = HOST_INTERFACE
    more_interfaces: list[_InterfaceSpec] = []
    attach: _InterfaceName | None = None


class _SwitchSpec(Lenient):
    capacity: CapacitySetting = None
    device_id: DeviceId | None = None
    may_host: bool = True
    software: bool = False
    pinned: list[dict[str, int | str]] = []
    runtime_json: str | None = None
    cli_input: str | None = None
    program: str | None = None
    cpu_port: StrictBool | CpuPort = DEFAULT_CPU_PORT
    cpu_interface: bool = False
    priority_queues: int | None = Field(default=None, ge=0, le=256)


class TableChoice(Lenient):
    """What any topology in JSON may say at its top level."""

    delegate: tuple[str, ...] | None = None
    share: tuple[str, ...] = ()


class _File(TableChoice):
    hosts: dict[Name, _HostSpec] = {}
    switches: dict[Name, _SwitchSpec] = Field(min_length=1)
    links: list[Annotated[list[Any], Field(min_length=2, max_length=5)]] = []
    mtu: int = Field(default=DEFAULT_MTU, ge=576, le=9600)
    p4c_args: tuple[str, ...] = ()


def from_tutorials(data: Any, source: object) -> Topology:
    file = validate(_File, data, source)
    try:
        for name in file.hosts.keys() & file.switches.keys():
            raise ValueError(f"{name} is both a host and a switch; rename one")
        unused = _unused(file)
        links = _links(file)
        hosts = _hosts(file, links, unused)
        switches = _switches(file, Path(str(source)), unused)
        warnings = [f"{source}: {place} has no effect here" for place in unused]
        joined = {end.node for link in links if link.joins_switches for end in (link.a, link.b)}
        alone = [name for name in switches if name not in joined and len(switches) > 1]
        warnings += [f"{source}: {name} has no neighbour to delegate to" for name in alone]
        return Topology(
            hosts,
            switches,
            links,
            tuple(warnings),
            None,
            file.delegate,
            file.mtu,
            file.p4c_args,
            share=file.share,
        )
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def _hosts(file: _File, links: Iterable[Link], unused: list[str]) -> dict[str, Host]:
    plugged = defaultdict(set)
    for link in links:
        plugged[link.a.node].add(link.host_interface)
    hosts = {}
    owners: dict[str, str] = {}
    attached: dict[str, str] = {}
    for name, spec in file.hosts.items():
        if not plugged[name]:
            raise ValueError(f"hosts.{name}: no link leads to it; add one, or remove the host")
        count = max(len(spec.more_interfaces), *plugged[name]) + 1
        for number in set(range(count)) - plugged[name]:
            raise ValueError(f"hosts.{name}: no link leads to its eth{number}; add one")
        if spec.attach and count > 1:
            raise ValueError(f"hosts.{name}: an attached host has one link; make a host for each")
        if spec.attach and attached.setdefault(spec.attach, name) != name:
            raise ValueError(f"hosts.{name}.attach: {attached[spec.attach]} has {spec.attach} too")
        host = _before_its_commands(name, spec, count)
        for address in (address for each in host.interfaces for address in each.addresses):
            if owners.setdefault(address, name) != name:
                raise ValueError(f"hosts.{name}.ip: {owners[address]} has {address} too")
        for index, command in enumerate(spec.commands):
            place = f"hosts.{name}.commands[{index}]"
            try:
                changed = None if spec.attach else after_command(host, command)
            except ValueError as error:
                raise ValueError(f"{place}: {error}") from None
            if changed is None:
                unused.append(f"{place}, {command!r},")
            host = changed or host
        hosts[name] = host
    return hosts


def _before_its_commands(name: str, spec: _HostSpec, count: int) -> Host:
    """Returns a host with `count` interfaces. Any that the file leaves out has no address."""
    specs = [_InterfaceSpec(ip=spec.ip, mac=spec.mac, interface=spec.interface)]
    specs += spec.more_interfaces
    specs += [_InterfaceSpec()] * (count - len(specs))
    interfaces = []
    for number, each in enumerate(specs):
        mac = each.mac or f"06:{number:02x}:{spec.mac.split(':', 2)[2]}"
        bare = Interface(None, mac, interface=each.interface or f"eth{number}")
        interfaces.append(with_address(bare, each.ip) if each.ip else bare)
    if len({each.interface for each in interfaces}) < count:
        raise ValueError(f"hosts.{name}: two of its interfaces have one name; rename one")
    host = Host(
        None, spec.mac, more_interfaces=tuple(interfaces[1:]), name=name, attach=spec.attach
    )
    return host.with_interface(0, interfaces[0])


def _switches(file: _File, path: Path, unused: list[str]) -> dict[str, Switch]:
    switches, owners = {}, dict[int, str]()
    for number, (name, spec) in enumerate(file.switches.items(), start=1):
        device_id = number if spec.device_id is None else spec.device_id
        if owners.setdefault(device_id, name) != name:
            raise ValueError(f"switches.{name}: {owners[device_id]} has device id {device_id} too")
        policy = spec.model_dump(include={"may_host", "software", "pinned"}, exclude_defaults=True)
        files = {}
        for key in "runtime_json", "cli_input", "program":
            if named := getattr(spec, key):
                files[key] = find_named(named, path, is_program=key == "program")
                if not files[key]:
                    unused.append(f"switches.{name}.{key}, the missing file {named},")
        cpu_port = DEFAULT_CPU_PORT if isinstance(spec.cpu_port, bool) else spec.cpu_port
        if spec.cpu_port is True:
            unused.append(f"switches.{name}.cpu_port, which should be a number,")
        capacity, table_capacities = split_capacity(spec.capacity)
        switches[name] = Switch(
            device_id,
            capacity,
            policy,
            files.get("runtime_json"),
            cpu_port,
            files.get("cli_input"),
            files.get("program"),
            spec.cpu_interface and cpu_port != DEFAULT_CPU_PORT,
            spec.priority_queues or 1,
            table_capacities=table_capacities,
        )
    return switches


def find_named(name: str, topology_file: Path, *, is_program: bool) -> Path | None:
    """The tutorials count from the exercise's folder, which may be above the topology's.

    They name a program by what their Makefile makes of its source.
    """
    is_built = is_program and name.startswith("build/") and name.endswith(".json")
    names = [f"{Path(name).stem}.p4", name] if is_built else [name]
    candidates = (f / each for f in topology_file.absolute().parents[:2] for each in names)
    with contextlib.suppress(OSError, ValueError):  # no file can have that name
        return next((p for p in candidates if p.is_file() or (is_program and p.is_dir())), None)
    return None


def _links(file: _File) -> tuple[Link, ...]:
    """A link that names only a host gets the first of its interfaces that no other link names."""
    numbered = (_host_interface(end, file) for link in file.links for end in link[:2])
    taken = set(filter(None, numbered))
    links = []
    used: dict[str, int] = {}
    for index, (first, second, *options) in enumerate(file.links):
        try:
            named = _host_interface(first, file) or _host_interface(second, file)
            a, b = sorted((_end(first, file), _end(second, file)), key=lambda e: e.port is not None)
            if b.port is None or a.node == b.node:
                raise ValueError("a link joins a switch to a host or to another switch")
            number = 0
            if a.port is None:
                free = (n for n in itertools.count() if (a.node, n) not in taken)
                number = named[1] if named else next(free)
                taken.add((a.node, number))
            if number >= _MOST_INTERFACES:
                raise ValueError(f"a host has {_MOST_INTERFACES} interfaces at most")
            for end in (f"{a}-eth{number}" if a.port is None else str(a)), str(b):
                if used.setdefault(end, index) != index:
                    way_out = "give one of them another port"
                    raise ValueError(f"{end} is already used by links[{used[end]}]; {way_out}")
            links.append(Link(a, b, *_quality(*options), host_interface=number))
        except ValueError as error:
            raise ValueError(f"links[{index}]: {error}") from None
    return tuple(links)


def _host_interface(text: Any, file: _File) -> tuple[str, int] | None:
    """Returns the host and the number, if a link's end is written like `h1-eth1`."""
    found = re.fullmatch(r"(.+)-eth(\d{1,3})", str(text).strip())
    if not found or found[0] in file.hosts or found[1] not in file.hosts:
        return None
    return found[1], int(found[2])


def _end(text: Any, file: _File) -> End:
    written = str(text).strip()
    if interface := _host_interface(text, file):
        return End(interface[0])
    if host := _named(written, file.hosts):
        return End(host)
    port = split_port(re.sub(r"-(P|eth)(?=\d+$)", "-p", written))
    if port and (switch := _named(port[0], file.switches)):
        if (cpu_port := file.switches[switch].cpu_port) == port[1] and not isinstance(
            cpu_port, bool
        ):
            raise ValueError(f"{written} is that switch's cpu_port; give one of them another")
        return End(switch, port[1])
    if _named(written, file.switches):
        raise ValueError(f"{text!r} is a switch, and needs its port here, as in {written}-p1")
    raise ValueError(f"{text!r} is neither a host nor a switch's port, s1-p0 to s1-p{MAX_PORT}")


def _named(text: str, names: Collection[str]) -> str | None:
    """In another letter case too, unless that is ambiguous."""
    similar = [text] if text in names else [n for n in names if n.lower() == text.lower()]
    return similar[0] if len(similar) == 1 else None


def _quality(
    delay: object = None, bandwidth: object = None, loss: object = None
) -> tuple[float, float | None, float]:
    return quantities.delay_ms(delay), quantities.mbps(bandwidth), quantities.loss_pct(loss)


def _unused(file: _File) -> list[str]:
    unused = list(file.model_extra or ())
    for section, specs in ("hosts", file.hosts), ("switches", file.switches):
        unused += [f"{section}.{n}.{key}" for n, s in specs.items() for key in s.model_extra or ()]
    for name, host in file.hosts.items():
        for index, spec in enumerate(host.more_interfaces):
            unused += [
                f"hosts.{name}.more_interfaces[{index}].{key}" for key in spec.model_extra or ()
            ]
    return unused
