"""The controller's config file."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, model_validator

from p4delegate.errors import InputError
from p4delegate.files import FilePath, read_bytes, read_json, validate, with_plain_keys
from p4delegate.model.sharing import MOST_MEMBERS
from p4delegate.p4runtime.tls import Tls, is_private
from p4delegate.settings import MOST_HOPS, PlanningSettings, Strict

if TYPE_CHECKING:
    import grpc

BUILT_IN_CAPACITY = 100
MAX_PORT = 509  # 510 is the usual CPU port, and 511 drops
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,62}")
_PORT = re.compile(r"(.+)-p([0-9]{1,3})")
_P4INFO = re.compile(r"(p4info|p4rt)(\.(txt|txtpb|pbtxt|json|bin|binpb|pb))*$|\.(txtpb|pbtxt)$")


def _check_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise ValueError("a name is up to 63 letters, digits, '_', '.' and '-'")
    return name


Name = Annotated[str, AfterValidator(_check_name)]
Capacity = Annotated[int, Field(ge=2, le=10_000_000)]
OTHER_TABLES = "*"
GivenCapacity = int | dict[str, int] | None
"""A switch's capacity: for all its delegated tables, or by their names and `OTHER_TABLES`."""


def _check_capacity(given: object) -> object:
    """Checks only the form that was written, so that an error names no other."""
    form = _BY_TABLE if isinstance(given, dict) else _FOR_ALL
    return form.validate_python(given)


_BY_TABLE = TypeAdapter(dict[str, Capacity])
_FOR_ALL: TypeAdapter[int | None] = TypeAdapter(Capacity | None)
CapacitySetting = Annotated[GivenCapacity, BeforeValidator(_check_capacity)]
CpuPort = Annotated[int, Field(ge=0, le=510)]
DeviceId = Annotated[int, Field(ge=0, lt=2**64)]


def split_capacity(given: GivenCapacity) -> tuple[int | None, dict[str, int]]:
    """Returns the capacity for the tables that are not named, and those of the named ones."""
    if not isinstance(given, dict):
        return given, {}
    return given.get(OTHER_TABLES), {n: size for n, size in given.items() if n != OTHER_TABLES}


def least_capacity(given: GivenCapacity) -> int:
    """Returns how many slots each table has at least, whatever the program declares."""
    usual, by_name = split_capacity(given)
    return min([usual or 0, *by_name.values()])


def is_p4info(path: Path) -> bool:
    return bool(_P4INFO.search(path.name))


def split_port(text: str) -> tuple[str, int] | None:
    """`s1-p3` is port 3 of s1."""
    found = _PORT.fullmatch(text)
    return (found[1], int(found[2])) if found and int(found[2]) <= MAX_PORT else None


class Sharing(NamedTuple):
    """Which tables are shared, by name, and how many classes each may have."""

    names: tuple[str, ...] = ()
    classes: int | None = None
    """By default, there are as many as the table has cells."""


NO_SHARING = Sharing()


class ProgramConfig(Strict):
    """p4c's output for a v1model program."""

    p4info: FilePath
    device_config: FilePath

    @classmethod
    def in_folder(cls, folder: Path) -> ProgramConfig:
        """The one P4Info and the one JSON file there."""
        files = sorted(path for path in folder.absolute().glob("*") if path.is_file())
        p4infos = [each for each in files if is_p4info(each)]
        programs = [f for f in files if f.suffix == ".json" and f not in p4infos]
        if len(programs) > 1:  # topologies and rule files may lie beside it
            programs = [each for each in programs if b'"pipelines"' in read_bytes(each)]
        for what, found in ("P4Info", p4infos), ("JSON for BMv2", programs):
            if len(found) != 1:
                listed = "".join(f", {each.name}" for each in found)
                raise InputError(f"{folder}: needs one {what}, and has {len(found)}{listed}")
        return cls(p4info=p4infos[0], device_config=programs[0])


class SwitchConfig(Strict):
    address: str = Field(min_length=1)
    """Where the controller serves this switch to applications."""
    switch_address: str = Field(min_length=1)
    device_id: DeviceId
    capacity: CapacitySetting = None
    """A table for which it gives none has the size that the program declares."""
    cpu_port: CpuPort = 510
    program: ProgramConfig | None = None
    """If it is not the one that the others run."""
    switch_tls: Tls | None = None
    may_host: bool = True
    software: bool = False
    pinned: tuple[dict[str, int | str], ...] = ()

    def credentials(self) -> grpc.ChannelCredentials | None:
        return self.switch_tls.for_client() if self.switch_tls else None


class LinkConfig(Strict):
    ends: tuple[str, str]
    mbps: float = Field(default=1000, gt=0, le=1e7)
    delay_ms: float | None = Field(default=None, ge=0, le=10_000)
    """In each direction. If it is not given, the controller measures it."""

    @property
    def ports(self) -> list[tuple[str, int]]:
        return [port for port in map(split_port, self.ends) if port]


class ControllerConfig(PlanningSettings):
    switches: dict[Name, SwitchConfig] = Field(min_length=1)
    links: tuple[LinkConfig, ...] | None = None
    """The links between switches, if the config lists them."""
    discovers_links: bool = False
    """Whether the links that probes find may be used. A file says so with "links": "discover"."""
    mtu: int = Field(default=1500, ge=200, le=9600)
    """The hosts'. Links between switches must carry that, and a marker."""
    program: ProgramConfig | None = None
    delegate: tuple[str, ...] | None = None
    """The tables to enlarge, by name. Without it, all that can be."""
    share: tuple[str, ...] = ()
    """The tables, by name, whose rules all switches store together."""
    classes: int | None = Field(default=None, ge=2, le=10_000_000)
    """The size of each shared table's table of classes. By default, twice the slots in reach."""
    group_by_packet_in: bool = False
    election_id: int = Field(default=10, ge=1, lt=2**128)
    status_socket: FilePath | None = None
    page_port: int | None = Field(default=None, ge=1, le=65535)
    """Of the live page and the metrics, on loopback."""
    journal: FilePath | None = None
    """By default, beside the config file."""
    survive_power_cut: bool = Field(default=True, exclude=True)
    """Has no effect, since every commit waits for the disk. Stored configs may have it."""
    tls: Tls | None = None
    """Towards applications."""
    allow_plaintext: bool = False
    owner_uid: int | None = Field(default=None, ge=0, lt=2**32)
    """With this, applications and the page are served only for that account and root."""

    @model_validator(mode="before")
    @classmethod
    def _read_discover(cls, data: object) -> object:
        settings = with_plain_keys(data) if isinstance(data, dict) else {}
        if not isinstance(links := settings.get("links"), str):
            return data
        if links.strip().lower() != "discover":
            raise ValueError(f'links: {links!r} is neither a list of links nor "discover"')
        return settings | {"links": None, "discovers_links": True}

    @property
    def may_delegate(self) -> bool:
        """Whether the config says which links there are, or lets them be discovered."""
        return self.links is not None or self.discovers_links

    @model_validator(mode="after")
    def _check_exposure(self) -> ControllerConfig:
        if self.tls and not self.tls.certificate:
            raise ValueError("tls: it needs a certificate and its key")
        for name, switch in self.switches.items():
            if self.owner_uid is not None and not re.fullmatch(r"127\.0\.0\.1:\d+", switch.address):
                raise ValueError(f'switches.{name}.address: "owner_uid" needs 127.0.0.1:PORT here')
            if not (self.tls or self.allow_plaintext or is_private(switch.address)):
                cause = 'other machines can reach it; set "tls", or "allow_plaintext": true'
                raise ValueError(f"switches.{name}.address: {cause}")
        return self

    @property
    def sharing(self) -> Sharing:
        """What the weaver has to know of the shared tables."""
        return Sharing(self.share, self.classes)

    @property
    def usual_hops(self) -> int:
        """Every member of a shared table must reach every other."""
        return MOST_HOPS if self.share else super().usual_hops

    @model_validator(mode="after")
    def _check_sharing(self) -> ControllerConfig:
        if self.share and len(self.switches) > MOST_MEMBERS:
            raise ValueError(f"share: at most {MOST_MEMBERS} switches can share a table")
        if self.share and len(self.switches) > 1 and not self.may_delegate:
            raise ValueError('share: this needs "links", since rules lie on all the switches')
        return self

    @model_validator(mode="after")
    def _check_grouping(self) -> ControllerConfig:
        if self.group_by_packet_in and self.templates != "ports":
            raise ValueError('group_by_packet_in: this needs "templates": "ports"')
        return self

    @model_validator(mode="after")
    def _check_links(self) -> ControllerConfig:
        used: dict[tuple[str, int], int] = {}
        for index, link in enumerate(self.links or ()):
            for end in link.ends:
                port = split_port(end)
                if port is None or port[0] not in self.switches:
                    raise ValueError(f"links[{index}]: {end} is not a switch's port, such as s1-p3")
                if port in used:
                    raise ValueError(
                        f"links[{index}]: {end} is already used by links[{used[port]}]"
                    )
                if port[1] == self.switches[port[0]].cpu_port:
                    raise ValueError(f"links[{index}]: {end} is that switch's cpu_port")
                used[port] = index
        return self


def load_config(path: Path, flags: Mapping[str, object] = {}) -> ControllerConfig:
    """Relative paths in the file count from its folder. `flags` take the place of its settings."""
    settings = read_json(path)
    if flags and isinstance(settings, dict):
        settings = with_plain_keys(settings) | dict(flags)
    config = validate(ControllerConfig, settings, path, path.absolute().parent)
    journal = config.journal or path.absolute().with_name(f"{path.stem}.journal")
    return config.model_copy(update={"journal": journal})
