"""Runs one embedded switch. The options are named as simple_switch_grpc's are."""

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path

import uvloop

from p4delegate_testbed.packets.wire import open_wire
from p4delegate_testbed.switch.device import EmbeddedSwitch
from p4delegate_testbed.switch.thrift_server import start_thrift_server


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m p4delegate_testbed.switch")
    parser.add_argument("-i", "--interface", action="append", default=[], metavar="PORT@NAME")
    parser.add_argument("--device-id", type=int, required=True)
    parser.add_argument("--grpc-server-addr", required=True)
    parser.add_argument("--cpu-port", type=int)
    parser.add_argument("--thrift-port", type=int)
    parser.add_argument("--priority-queues", type=int, default=1)
    parser.add_argument("--log-level", choices=["warn", "trace"], default="warn")
    parser.add_argument("--remember-election-ids", action="store_true", help="as Stratum does")
    parser.add_argument("--grpc-server-cert", type=Path)
    parser.add_argument("--grpc-server-key", type=Path)
    parser.add_argument("--grpc-server-cacert", type=Path)
    for implied in "--grpc-server-ssl", "--grpc-server-with-client-auth":
        parser.add_argument(implied, action="store_true", help="implied by the files")
    options = parser.parse_args(arguments)
    interfaces = [each.split("@", 1) for each in options.interface]
    ports = {int(port): open_wire(name) for port, name in interfaces}
    switch = EmbeddedSwitch(
        options.device_id,
        ports,
        options.cpu_port,
        options.remember_election_ids,
        priority_queues=options.priority_queues,
        logs_all=options.log_level == "trace",
    )
    if options.log_level == "trace":
        logging.basicConfig(format="%(asctime)s %(message)s")
        logging.getLogger("p4delegate_testbed").setLevel(logging.INFO)
    if options.thrift_port:
        start_thrift_server(options.thrift_port, switch.resources)
    tls = None
    if options.grpc_server_cert:
        from p4delegate.p4runtime.tls import Tls

        files = {"key": options.grpc_server_key, "authority": options.grpc_server_cacert}
        tls = Tls(certificate=options.grpc_server_cert, **files).for_server()
    uvloop.run(switch.run(options.grpc_server_addr, tls))
