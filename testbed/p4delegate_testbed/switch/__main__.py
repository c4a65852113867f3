"""Runs one embedded switch. The options are named as simple_switch_grpc's are."""

import argparse

import uvloop

from p4delegate_testbed.switch.device import EmbeddedSwitch
from p4delegate_testbed.wire import open_wire


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m p4delegate_testbed.switch")
    parser.add_argument("-i", "--interface", action="append", default=[], metavar="PORT@NAME")
    parser.add_argument("--device-id", type=int, required=True)
    parser.add_argument("--grpc-server-addr", required=True)
    parser.add_argument("--cpu-port", type=int, required=True)
    options = parser.parse_args()
    interfaces = [each.split("@", 1) for each in options.interface]
    ports = {int(port): open_wire(name) for port, name in interfaces}
    switch = EmbeddedSwitch(options.device_id, ports, options.cpu_port)
    uvloop.run(switch.run(options.grpc_server_addr))


main()
