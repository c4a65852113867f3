"""Reads the `topology.json` of p4lang/tutorials."""

import contextlib
import ipaddress
import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool

from p4delegate.config import MAX_PORT, Capacity, CpuPort, DeviceId, Name, split_port
from p4delegate.errors import InputError
from p4delegate.files import validate
from p4delegate.settings import Lenient
from p4delegate_testbed.topology import quantities
from p4delegate_testbed.topology.host_commands import after_command, is_about_ipv6, parse_mac
from p4delegate_testbed.topology.model import (
    DEFAULT_CPU_PORT,
    DEFAULT_MTU,
    HOST_INTERFACE,
    End,
    Host,
    Link,
    Switch,
    Topology,
)


def _check_ip(text: str) -> str:
    return str(ipaddress.IPv4Interface(text if "/" in text else f"{text}/24"))


def _given(address: object) -> object:
    if address is None:
        raise ValueError(
            "a host needs an address from the start; give it one that DHCP may replace"
        )
    return address


class _HostSpec(Lenient):
    ip: Annotated[str, BeforeValidator(_given), AfterValidator(_check_ip)]
    mac: Annotated[str, AfterValidator(parse_mac)]
    commands: list[str] = []
    interface: str = Field(default=HOST_INTERFACE, pattern=r"^[\w.-]{1,15}$")


class _SwitchSpec(Lenient):
    capacity: Capacity | None = None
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
        hosts, switches = _hosts(file, unused), _switches(file, Path(str(source)), unused)
        links = _links(file)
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


def _hosts(file: _File, unused: list[str]) -> dict[str, Host]:
    hosts, owners = {}, dict[str, str]()
    for name, spec in file.hosts.items():
        host = Host(spec.ip, spec.mac, interface=spec.interface)
        if owners.setdefault(host.address, name) != name:
            raise ValueError(f"hosts.{name}.ip: {owners[host.address]} has {host.address} too")
        for index, command in enumerate(spec.commands):
            place = f"hosts.{name}.commands[{index}]"
            try:
                changed = after_command(host, command)
            except ValueError as error:
                raise ValueError(f"{place}: {error}") from None
            if changed is None:
                why = " since hosts have no IPv6," if is_about_ipv6(command) else ""
                unused.append(f"{place}, {command!r},{why}")
            host = changed or host
        hosts[name] = host
    return hosts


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
        switches[name] = Switch(
            device_id,
            spec.capacity,
            policy,
            files.get("runtime_json"),
            cpu_port,
            files.get("cli_input"),
            files.get("program"),
            spec.cpu_interface and cpu_port != DEFAULT_CPU_PORT,
            spec.priority_queues or 1,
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
    links, used = [], dict[End, int]()
    for index, (first, second, *options) in enumerate(file.links):
        try:
            a, b = sorted((_end(first, file), _end(second, file)), key=lambda e: e.port is not None)
            if b.port is None or a.node == b.node:
                raise ValueError("a link joins a switch to a host or to another switch")
            for end in a, b:
                if used.setdefault(end, index) != index:
                    way_out = (
                        "a host has one" if end.port is None else "give one of them another port"
                    )
                    raise ValueError(f"{end} is already used by links[{used[end]}]; {way_out}")
            links.append(Link(a, b, *_quality(*options)))
        except ValueError as error:
            raise ValueError(f"links[{index}]: {error}") from None
    for name in file.hosts:
        if End(name) not in used:
            raise ValueError(f"hosts.{name}: no link leads to it; add one, or remove the host")
    return tuple(links)


def _end(text: Any, file: _File) -> End:
    written = str(text).strip()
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
    return unused
