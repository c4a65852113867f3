"""One switch behind the door. To the controller, the door is an application with its own role."""

import functools
import hashlib
import socket
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from finsy.proto import p4i, p4r

from p4delegate.errors import RunError
from p4delegate.p4runtime.application import Client
from p4delegate.p4runtime.status import P4Error
from p4delegate_testbed.door.arrays import BAD_RATES, INVALID_NAME, ArrayCalls, parse_rates
from p4delegate_testbed.door.device import Device, find
from p4delegate_testbed.door.learning import Publisher
from p4delegate_testbed.door.profiles import ProfileCalls
from p4delegate_testbed.door.refusals import general_error
from p4delegate_testbed.door.replication import ReplicationCalls
from p4delegate_testbed.door.tables import TableCalls
from p4delegate_testbed.network.folder import Folder
from p4delegate_testbed.testbed import Testbed
from p4delegate_testbed.thrift import wire
from p4delegate_testbed.topology.interfaces import interface_names

_ROLE = "thrift"


class Runtime:
    def __init__(self, testbed: Testbed, switch: str) -> None:
        self._testbed, self._name, self._spec = testbed, switch, testbed.switch(switch)
        self._lock, self._may_be_stale = threading.Lock(), True
        self._client: Client | None = None
        self._config: p4r.ForwardingPipelineConfig | None = None
        path = Folder(testbed.directory).private / f"digests{self._spec['thrift_port']}.sock"
        self._publisher, self._publishes = Publisher(path, self._spec["device_id"]), False
        self._ageing = ThreadPoolExecutor(max_workers=1)
        """Finding handles may need a read, for which the client's own thread cannot wait."""

    def serve(self, connection: socket.socket) -> None:
        self._may_be_stale = True
        wire.serve(connection, lambda name: functools.partial(self._call, name), general_error)

    def bm_get_config(self) -> str:
        return self._device.source.decode()

    def bm_get_config_md5(self) -> bytes:
        return hashlib.md5(self._device.source, usedforsecurity=False).digest()

    def bm_mgmt_get_info(self) -> Any:
        self._publisher.switch_on(self._device)
        self._publishes = True
        return wire.API.Info(
            self._spec["device_id"], self._spec["thrift_port"], self._publisher.address
        )

    def bm_dev_mgr_show_ports(self) -> list[Any]:
        names = interface_names(self._testbed.topology).items()
        return [
            wire.API.Port(end.port, name, True, {}) for end, name in names if end.node == self._name
        ]

    def bm_learning_ack_buffer(self, list_id: int, buffer: int) -> None:
        self._publisher.acknowledge(self._device, list_id, buffer)

    def bm_meter_array_set_rates(self, name: str, rates: Any) -> None:
        """Sets every cell of a meter. A direct meter has a cell for each entry of its table."""
        p4info = self._device.p4info
        meter = find([*p4info.meters, *p4info.direct_meters], name, INVALID_NAME)
        if isinstance(meter, p4i.DirectMeter):
            table = self._device.tables[meter.direct_table_id]
            self._tables.set_all_meters(table, parse_rates(rates, BAD_RATES))
        else:
            ArrayCalls(self._device).bm_meter_set_rates(name, None, rates)

    def bm_reset_state(self) -> None:
        self._replication.doubt()
        self._device.client.set_pipeline(p4r.ForwardingPipelineConfig(p4info=self._device.p4info))
        self._tables.after_a_reset()
        self._replication.after_a_reset()
        if self._publishes:
            self._publisher.switch_on(self._device)

    def _call(self, name: str, *arguments: object) -> Any:
        try:
            with self._lock:
                return self._handler(name)(*arguments)
        except (P4Error, RunError) as error:
            self._may_be_stale = True
            raise wire.NotServedError(str(error)) from None
        except (ValueError, TypeError, AttributeError) as error:  # an argument is missing or wild
            raise wire.NotServedError(f"its arguments make no sense: {error}") from None

    def _handler(self, name: str) -> Callable[..., Any]:
        if self._may_be_stale or not (self._client and self._client.is_primary):
            self._refresh()
        parts = (
            self,
            self._tables,
            self._replication,
            ProfileCalls(self._device),
            ArrayCalls(self._device),
        )
        own = (getattr(part, name) for part in parts if hasattr(part, name))
        return next(own, functools.partial(self._testbed.call_switch, self._name, name))

    def _refresh(self) -> None:
        """The controller may have restarted, and others may have pushed a program or rules."""
        if not (self._client and self._client.is_primary):
            if self._client:
                self._client.close()
            address, device_id = self._spec["address"], self._spec["device_id"]
            self._client = Client(address, device_id, role=_ROLE, on_message=self._receive)
        config = self._client.pipeline()
        if self._config is None:
            self._device = Device(self._client, config)
            self._tables = TableCalls(self._device)
            self._replication = ReplicationCalls(self._device)
        elif config != self._config:
            self._device = Device(self._client, config)
            self._tables.move_to(self._device)
            self._replication.move_to(self._device)
        self._config = config
        self._device.client = self._client
        self._tables.doubt()
        self._replication.doubt()
        self._may_be_stale = False

    def _receive(self, message: p4r.StreamMessageResponse) -> None:
        self._publisher.publish(message.digest)
        if self._publishes and message.HasField("idle_timeout_notification"):
            self._ageing.submit(self._publish_idle, message.idle_timeout_notification.table_entry)

    def _publish_idle(self, entries: Iterable[p4r.TableEntry]) -> None:
        with self._lock:
            for table, handles in self._tables.handles_by_table(entries).items():
                self._publisher.publish_idle(self._device, table, handles)
