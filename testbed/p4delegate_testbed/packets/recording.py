"""Records every link into a pcap file of its own."""

import select
import shutil
import socket
import struct
import threading
import time
from io import FileIO
from pathlib import Path

from p4delegate_testbed.packets.wire import waiting_frames
from p4delegate_testbed.topology.interfaces import interface_names
from p4delegate_testbed.topology.model import Topology

DISSECTOR = Path(__file__).with_name("p4delegate.lua")
_FILE_HEADER = struct.pack("=IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)  # Ethernet, microseconds
_RECORD = struct.Struct("=IIII")


def start_recording(topology: Topology, wire: socket.socket, folder: Path) -> None:
    """`wire` sees all ports of all switches. The files are whole at any time."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(DISSECTOR, folder / DISSECTOR.name)
    names, files = interface_names(topology), dict[tuple[str, bool], FileIO]()
    for link in topology.links:
        file = (folder / f"{link.a}_{link.b}.pcap").open("wb", buffering=0)
        file.write(_FILE_HEADER)
        files[names[link.b], True] = file
        files[(names[link.a], True) if link.joins_switches else (names[link.b], False)] = file

    def record() -> None:
        while select.select([wire], [], []):
            for frame, interface, is_outgoing in waiting_frames(wire):
                if file := files.get((interface, is_outgoing)):
                    moment = divmod(time.time_ns() // 1000, 1_000_000)
                    file.write(_RECORD.pack(*moment, len(frame), len(frame)) + frame)

    threading.Thread(target=record, daemon=True).start()
