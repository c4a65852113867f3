"""A topology as the controller's config. The testbed, `fit` and the simulator all go by this."""

from collections.abc import Mapping
from typing import Any

from p4delegate.config import ControllerConfig, ProgramConfig, split_capacity
from p4delegate.files import validate
from p4delegate_testbed.topology.model import (
    DEFAULT_CPU_PORT,
    DEFAULT_MBPS,
    DEFAULT_MTU,
    End,
    Link,
    Switch,
    Topology,
)

Json = dict[str, Any]


def config_of(topology: Topology, settings: Mapping[str, Any]) -> Json:
    """Without the switches' addresses and programs."""
    switches = {
        name: {"device_id": switch.device_id, "capacity": switch.given_capacity, **switch.policy}
        | ({} if switch.packet_port == DEFAULT_CPU_PORT else {"cpu_port": switch.packet_port})
        for name, switch in topology.switches.items()
    }
    links = [
        {"ends": [str(link.a), str(link.b)], "mbps": link.mbps or DEFAULT_MBPS}
        | {"delay_ms": link.delay_ms}
        for link in topology.links
        if link.joins_switches
    ]
    chosen: Json = {} if topology.delegate is None else {"delegate": list(topology.delegate)}
    chosen |= {"share": list(topology.share)} if topology.share else {}
    chosen |= {} if topology.mtu == DEFAULT_MTU else {"mtu": topology.mtu}
    return {**chosen, **settings, "switches": switches, "links": links}


def offline_config(
    topology: Topology, settings: Mapping[str, Any], programs: Mapping[str, ProgramConfig]
) -> ControllerConfig:
    """For a network that does not run."""
    config = config_of(topology, settings)
    for name, switch in config["switches"].items():
        switch |= {"address": "unix:", "switch_address": "unix:", "program": programs.get(name)}
    return validate(ControllerConfig, config, "the controller's settings")


def topology_of(config: ControllerConfig) -> Topology:
    """The reverse. It has no hosts."""
    switches = {
        name: Switch(
            each.device_id,
            split_capacity(each.capacity)[0],
            each.model_dump(include={"may_host", "software", "pinned"}, exclude_defaults=True),
            cpu_port=each.cpu_port,
            table_capacities=split_capacity(each.capacity)[1],
            program=files.device_config if (files := each.program or config.program) else None,
        )
        for name, each in config.switches.items()
    }
    links = (
        Link(End(*k.ports[0]), End(*k.ports[1]), delay_ms=k.delay_ms or 0, mbps=k.mbps)
        for k in config.links or ()
    )
    return Topology({}, switches, tuple(links), delegate=config.delegate, share=config.share)
