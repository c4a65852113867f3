"""Gathers a digest's samples into lists, and holds back repeats until a list is acknowledged."""

import time

from finsy.proto import p4d, p4i, p4r

from p4delegate.p4runtime.messages import DELETE
from p4delegate.p4runtime.schema import to_bytes
from p4delegate_testbed.switch.entities.common import check_presence, not_found

_Sample = tuple[int, ...]
_LONGEST_LIST = 1024
_SHORTEST_TIMEOUT_NS = 1_000_000  # BMv2 takes anything shorter for none, and waits for a full list


class DigestApi:
    def __init__(self, declaration: p4i.Digest) -> None:
        self.name = declaration.preamble.name
        self._id = declaration.preamble.id
        self._form = declaration.type_spec.WhichOneof("type_spec")
        self._config: p4r.DigestEntry.Config | None = None
        self._waiting: list[_Sample] = []
        self._waiting_since_ns = 0
        self._last_list_id = 0
        self._unacknowledged: dict[int, tuple[int, list[_Sample]]] = {}
        """By list id and oldest first: when each was sent, and its samples."""
        self._held_back: set[_Sample] = set()

    def write(self, kind: int, request: p4r.DigestEntry) -> None:
        check_presence(kind, self._config is not None, "digest configuration")
        if kind == DELETE:
            self._config, self._waiting = None, []
            self._unacknowledged, self._held_back = {}, set()
        else:
            self._config = p4r.DigestEntry.Config.FromString(request.config.SerializeToString())

    def read(self) -> list[p4r.Entity]:
        if self._config is None:
            raise not_found("digest configuration")
        return [p4r.Entity(digest_entry=p4r.DigestEntry(digest_id=self._id, config=self._config))]

    def offer(self, sample: _Sample) -> None:
        if self._config is None or sample in self._held_back or sample in self._waiting:
            return
        if not self._waiting:
            self._waiting_since_ns = time.monotonic_ns()
        self._waiting.append(sample)

    def acknowledge(self, list_id: int) -> None:
        _, samples = self._unacknowledged.pop(list_id, (0, []))
        self._held_back.difference_update(samples)

    def due_list(self) -> p4r.DigestList | None:
        """Call it after each sample, and often enough besides for the timeouts."""
        config, now = self._config, time.monotonic_ns()
        if config is None:
            return None
        self._stop_waiting_for_lists(sent_before_ns=now - config.ack_timeout_ns)
        is_full = len(self._waiting) >= (config.max_list_size or _LONGEST_LIST)
        is_late = _SHORTEST_TIMEOUT_NS <= config.max_timeout_ns <= now - self._waiting_since_ns
        if not self._waiting or not (is_full or is_late):
            return None
        samples, self._waiting = self._waiting, []
        self._last_list_id += 1
        if config.ack_timeout_ns:
            self._unacknowledged[self._last_list_id] = now, samples
            self._held_back.update(samples)
        data = [self._data(sample) for sample in samples]
        return p4r.DigestList(
            digest_id=self._id, list_id=self._last_list_id, data=data, timestamp=now
        )

    def _stop_waiting_for_lists(self, sent_before_ns: int) -> None:
        while self._unacknowledged:
            list_id, (sent_ns, _) = next(iter(self._unacknowledged.items()))
            if sent_ns > sent_before_ns:
                return
            self.acknowledge(list_id)

    def _data(self, sample: _Sample) -> p4d.P4Data:
        members = [p4d.P4Data(bitstring=to_bytes(value)) for value in sample]
        if self._form == "bitstring":
            return members[0]
        whole = p4d.P4StructLike(members=members)
        return p4d.P4Data(tuple=whole) if self._form == "tuple" else p4d.P4Data(struct=whole)
