"""A PTF platform whose "interfaces" are inherited sockets, each on a host of a testbed."""

import socket
import time


class Port:
    def __init__(self, interface_name, device_number, port_number, config=None):
        self._socket = socket.socket(fileno=int(interface_name))
        self._place = device_number, port_number
        self.fileno, self.send = self._socket.fileno, self._socket.send

    def get_packet_source(self):
        return self

    def recv(self):
        return *self._place, self._socket.recv(65536), time.time()


def platform_config_update(config):
    config["port_map"] = {(device, port): name for device, port, name in config["interfaces"]}
    config["dataplane"] = {"portclass": Port}
