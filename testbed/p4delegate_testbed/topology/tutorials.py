"""Reads the `topology.json` of p4lang/tutorials."""

from __future__ import annotations

import ipaddress
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from p4delegate.errors import InputError
from p4delegate.files import validate
from p4delegate.runtime.config import MAX_PORT, Capacity, DeviceId, Name, split_port
from p4delegate_testbed.topology.model import End, Host, Link, Switch, Topology

_MAC = re.compile(r"[0-9a-f][02468ace](:[0-9a-f]{2}){5}")
_DELAY = re.compile(r"(\d+\.?\d*)\s*(ms)?")


def _check_ip(text: str) -> str:
    return str(ipaddress.IPv4Interface(text if "/" in text else f"{text}/24"))


def _check_mac(text: str) -> str:
    if not _MAC.fullmatch(text.lower()) or not text.strip("0:"):
        raise ValueError(f"{text!r} is not a host's MAC address, such as 08:00:00:00:01:11")
    return text.lower()


class _Lenient(BaseModel):
    model_config = ConfigDict(extra="allow")


class _HostSpec(_Lenient):
    ip: Annotated[str, AfterValidator(_check_ip)]
    mac: Annotated[str, AfterValidator(_check_mac)]


class _SwitchSpec(_Lenient):
    capacity: Capacity | None = None
    device_id: DeviceId | None = None
    may_host: bool = True
    pinned: list[dict[str, int | str]] = []


class _File(_Lenient):
    hosts: dict[Name, _HostSpec] = {}
    switches: dict[Name, _SwitchSpec] = Field(min_length=1)
    links: list[Annotated[list[Any], Field(min_length=2, max_length=4)]] = []


def from_tutorials(data: Any, source: object) -> Topology:
    file = validate(_File, data, source)
    try:
        for name in file.hosts.keys() & file.switches.keys():
            raise ValueError(f"{name} is both a host and a switch; rename one")
        hosts = {name: Host(host.ip, host.mac) for name, host in file.hosts.items()}
        return Topology(hosts, _switches(file), _links(file), _warnings(file, source))
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def _switches(file: _File) -> dict[str, Switch]:
    switches, owners = {}, dict[int, str]()
    for number, (name, spec) in enumerate(file.switches.items(), start=1):
        device_id = number if spec.device_id is None else spec.device_id
        if owners.setdefault(device_id, name) != name:
            raise ValueError(f"switches.{name}: {owners[device_id]} has device id {device_id} too")
        policy = spec.model_dump(include={"may_host", "pinned"}, exclude_defaults=True)
        switches[name] = Switch(device_id, spec.capacity, policy)
    return switches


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
            links.append(Link(a, b, *_delay_and_rate(options)))
        except ValueError as error:
            raise ValueError(f"links[{index}]: {error}") from None
    for name in file.hosts:
        if End(name) not in used:
            raise ValueError(f"hosts.{name}: no link leads to it; add one, or remove the host")
    return tuple(links)


def _end(text: Any, file: _File) -> End:
    if isinstance(text, str):
        if text in file.hosts:
            return End(text)
        if (port := split_port(text)) and port[0] in file.switches:
            return End(*port)
    raise ValueError(f"{text!r} is neither a host nor a switch's port, s1-p0 to s1-p{MAX_PORT}")


def _delay_and_rate(options: list[Any]) -> tuple[float, float | None]:
    delay, rate = [*options, None, None][:2]
    found = _DELAY.fullmatch(str(delay or 0).strip())
    if not found:
        raise ValueError(f"{delay!r} is not a delay, such as 5 or '5ms'")
    if rate is not None and not (type(rate) in (int, float) and 0 < rate <= 1e7):
        raise ValueError(f"{rate!r} is not a bandwidth in Mbit/s")
    return float(found[1]), rate


def _warnings(file: _File, source: object) -> tuple[str, ...]:
    unused = list(file.model_extra or ())
    for section, specs in ("hosts", file.hosts), ("switches", file.switches):
        unused += [f"{section}.{n}.{key}" for n, s in specs.items() for key in s.model_extra or ()]
    return tuple(f"{source}: {place} has no effect here" for place in unused)
