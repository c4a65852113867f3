"""The fields that the switch itself reads and writes."""

from p4delegate_testbed.switch.dataplane.layout import Layout
from p4delegate_testbed.switch.dataplane.state import (
    ADJUSTED_LENGTH,
    ALWAYS_ZERO,
    DROP_PORT,
    UNUSED,
    State,
)


class StandardFields:
    """Their places in a packet's state."""

    def __init__(self, layout: Layout) -> None:
        self.ingress_port = layout.slot(["standard_metadata", "ingress_port"]).at
        self.packet_length = layout.slot(["standard_metadata", "packet_length"]).at
        self.instance_type = layout.slot(["standard_metadata", "instance_type"]).at
        self.parser_error = layout.find("standard_metadata.parser_error", UNUSED).at
        self.group = layout.find("intrinsic_metadata.mcast_grp", ALWAYS_ZERO).at
        self.priority = layout.find("intrinsic_metadata.priority", ALWAYS_ZERO).at
        self.replica_id = layout.find("intrinsic_metadata.egress_rid", UNUSED).at
        egress_spec = layout.slot(["standard_metadata", "egress_spec"])
        self.egress_spec, self._not_dropped = egress_spec.at, DROP_PORT + 1 & egress_spec.mask
        self._egress_port = layout.slot(["standard_metadata", "egress_port"]).at
        arrival = layout.find("intrinsic_metadata.ingress_global_timestamp", UNUSED)
        self._arrival = arrival.at, arrival.mask
        times = "intrinsic_metadata.egress_global_timestamp", "queueing_metadata.enq_timestamp"
        self._egress_times = [(s.at, s.mask) for s in (layout.find(t, UNUSED) for t in times)]
        self._queueing = [
            layout.find(f"queueing_metadata.{name}", UNUSED).at
            for name in ("enq_qdepth", "deq_qdepth", "deq_timedelta")
        ]

    def arrive(self, f: State, port: int, microseconds: int) -> None:
        at, mask = self._arrival
        f[self.ingress_port], f[at] = port, microseconds & mask

    def dequeue(self, f: State, port: int, microseconds: int) -> None:
        """The queues are always empty, and take no time."""
        f[self._egress_port], f[self.egress_spec] = port, self._not_dropped
        f[self.packet_length] = f[ADJUSTED_LENGTH] & 0xFFFFFFFF
        for at, mask in self._egress_times:
            f[at] = microseconds & mask
        for at in self._queueing:
            f[at] = 0
