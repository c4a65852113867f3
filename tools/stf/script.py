"""Reads an STF file: P4Runtime updates, frames to send, and what is expected of them."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from finsy.proto import p4r

from p4delegate.p4runtime.schema import table_schemas
from tools.stf.entries import ScriptError, default_entry, table_entry


class Frame(NamedTuple):
    port: int
    data: bytes


class Script:
    def __init__(self, text, p4info):
        self.steps = []
        """Updates and frames, in order."""
        self.expected = defaultdict(list)
        """For each port, a pattern of hex digits and `*` for each frame."""
        self.unchecked_ports = set()
        self._tables = list(table_schemas(p4info).values())
        self._nodes = []
        self._groups = {}
        for line in text.splitlines():
            if words := line.partition("#")[0].split():
                self._command(words[0].lower(), words[1:])

    def missing(self, outputs):
        """How many more frames are expected than have come."""
        counts = Counter(port for port, _ in outputs)
        return sum(max(len(each) - counts[port], 0) for port, each in self.expected.items())

    def complaint(self, outputs):
        """The first way in which (port, frame) pairs differ from what is expected, or None.

        As in p4c's runner, a frame may be longer than its pattern unless that ends in `$`, and
        ports that the script never names are not watched.
        """
        sending = {step.port for step in self.steps if isinstance(step, Frame)}
        for port in sorted({*sending, *self.expected} - self.unchecked_ports):
            frames = [frame.hex() for its_port, frame in outputs if its_port == port]
            patterns = self.expected.get(port, [])
            if len(frames) != len(patterns):
                return f"port {port}: {len(frames)} frames instead of {len(patterns)}"
            for number, (frame, pattern) in enumerate(zip(frames, patterns, strict=True), start=1):
                if not re.match(pattern.replace("*", "."), frame):
                    return f"port {port}, frame {number}: {frame} instead of {pattern}"
        return None

    def _command(self, name, words):
        if name == "packet":
            self.steps.append(Frame(int(words[0]), bytes.fromhex("".join(words[1:]))))
        elif name == "expect" and words[1:]:
            self.expected[int(words[0])].append("".join(words[1:]).lower())
        elif name == "expect":
            self.unchecked_ports.add(int(words[0]))
        elif name == "add":
            self._write("INSERT", table_entry=table_entry(self._tables, " ".join(words)))
        elif name == "setdefault":
            self._write("MODIFY", table_entry=default_entry(self._tables, " ".join(words)))
        elif name == "mirroring_add":
            session = {"session_id": int(words[0]), "replicas": [{"egress_port": int(words[1])}]}
            self._write("INSERT", packet_replication_engine_entry={"clone_session_entry": session})
        elif name in ("mc_mgrp_create", "mc_node_create", "mc_node_associate"):
            self._multicast(name, *map(int, words))
        elif name != "wait":  # the runner waits after every frame
            raise ScriptError(f"{name} has no counterpart in BMv2's P4Runtime")

    def _multicast(self, name, first, *others):
        if name == "mc_node_create":
            self._nodes.append([{"egress_port": port, "instance": first} for port in others])
            return
        is_new = name == "mc_mgrp_create"
        self._groups[first] = [] if is_new else self._groups[first] + self._nodes[others[0]]
        group = {"multicast_group_id": first, "replicas": self._groups[first]}
        entry = {"multicast_group_entry": group}
        self._write("INSERT" if is_new else "MODIFY", packet_replication_engine_entry=entry)

    def _write(self, kind, **entity):
        self.steps.append(p4r.Update(type=kind, entity=entity))
