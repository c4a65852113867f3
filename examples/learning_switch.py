"""A reactive learning switch, written for any P4Runtime switch with the table `flows`.

    python examples/learning_switch.py 127.0.0.1:50051 --ports 1 2 3 4

It installs a rule for each flow that it sees, and removes the rule when the flow has been idle.
"""

import argparse
import contextlib

import finsy as fy
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether


class LearningSwitch:
    def __init__(self, ports: list[int], idle_s: float) -> None:
        self.ports = ports
        self.idle_ns = int(idle_s * 1e9)
        self.port_of: dict[str, int] = {}

    async def run(self, switch: fy.Switch) -> None:
        await switch.delete_all()
        switch.create_task(self.serve_packets(switch))
        switch.create_task(self.remove_idle_rules(switch))
        await switch.modify(
            [fy.P4TableEntry("flows", is_default_action=True, action=fy.Action("punt"))]
        )
        print("ready", flush=True)

    async def serve_packets(self, switch: fy.Switch) -> None:
        async for packet in switch.read_packets(queue_size=1000):
            frame, in_port = Ether(packet.payload), packet["ingress_port"]
            self.port_of[frame.src] = in_port
            if frame.dst in self.port_of:
                out_ports = [self.port_of[frame.dst]]
                await switch.insert([self.rule(frame, in_port, out_ports[0])], warn_only=True)
            else:
                out_ports = [port for port in self.ports if port != in_port]
            await switch.write([fy.P4PacketOut(packet.payload, egress_port=p) for p in out_ports])

    async def remove_idle_rules(self, switch: fy.Switch) -> None:
        async for notification in switch.read_idle_timeouts():
            await switch.delete(notification.table_entry, strict=False)

    def rule(self, frame: Ether, in_port: int, out_port: int) -> fy.P4TableEntry:
        match = fy.Match(
            in_port=in_port, eth_src=frame.src, eth_dst=frame.dst, ether_type=frame.type
        )
        if IP in frame:
            match.update(ipv4_src=frame[IP].src, ipv4_dst=frame[IP].dst, ip_proto=frame[IP].proto)
            if isinstance(transport := frame[IP].payload, TCP | UDP):
                match.update(l4_src=transport.sport, l4_dst=transport.dport)
        action = fy.Action("forward", port=out_port)
        return fy.P4TableEntry(
            "flows", match=match, action=action, priority=1, idle_timeout_ns=self.idle_ns
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("address")
    parser.add_argument("--device-id", type=int, default=1)
    parser.add_argument("--ports", type=int, nargs="+", required=True, help="those to flood to")
    parser.add_argument("--idle", type=float, default=30, help="a rule's idle timeout, in seconds")
    arguments = parser.parse_args()

    application = LearningSwitch(arguments.ports, arguments.idle)
    options = fy.SwitchOptions(device_id=arguments.device_id, ready_handler=application.run)
    with contextlib.suppress(KeyboardInterrupt):
        fy.run(fy.Controller([fy.Switch("switch", arguments.address, options)]).run())
