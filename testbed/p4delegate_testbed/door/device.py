"""A switch as the door's calls see it: its program, and a P4Runtime client to read and write."""

import functools
import json
from collections.abc import Iterable, Mapping
from enum import IntEnum
from itertools import islice
from typing import TypeVar

from finsy.proto import p4r

from p4delegate.p4runtime.application import Client
from p4delegate.p4runtime.messages import update
from p4delegate.p4runtime.schema import TableSchema, table_schemas
from p4delegate.p4runtime.status import Code
from p4delegate.pipeline.reading.compiled import device_data
from p4delegate.rules.commands.arguments import named
from p4delegate_testbed.thrift.wire import RefusedError

Item = TypeVar("Item")
_BATCH = 500


class Cause(IntEnum):
    """BMv2's codes for what goes wrong with a table or an action profile."""

    TABLE_FULL = 1
    INVALID_HANDLE = 2
    EXPIRED_HANDLE = 3
    COUNTERS_DISABLED = 4
    METERS_DISABLED = 5
    AGEING_DISABLED = 6
    INVALID_TABLE = 7
    INVALID_ACTION = 8
    WRONG_TABLE_TYPE = 9
    INVALID_MEMBER = 10
    MEMBER_IN_USE = 11
    MEMBER_IN_GROUP = 12
    MEMBER_NOT_IN_GROUP = 13
    INVALID_GROUP = 14
    GROUP_IN_USE = 15
    DUPLICATE_ENTRY = 17
    BAD_KEY = 18
    INVALID_METER = 19
    DEFAULT_IS_CONST = 21
    INVALID_PROFILE = 23
    ENTRIES_ARE_CONST = 25
    BAD_ARGUMENTS = 26
    NO_KEY = 27


class Device:
    def __init__(self, client: Client, config: p4r.ForwardingPipelineConfig) -> None:
        self.client, self.p4info = client, config.p4info
        self.source = device_data(config)
        self.json = json.loads(self.source)
        self.tables = table_schemas(self.p4info)

    @functools.cached_property
    def reads_instance(self) -> bool:
        """Whether the program can tell which multicast node a copy of a packet came from."""
        declarations = "header_types", "field_aliases", "force_arith"
        code = [part for name, part in self.json.items() if name not in declarations]
        return '"egress_rid"' in json.dumps(code)

    def table(self, name: str) -> TableSchema:
        return find(self.tables.values(), name, Cause.INVALID_TABLE)

    def write(
        self,
        kind: p4r.Update.Type.ValueType,
        entities: Iterable[p4r.Entity],
        codes: Mapping[Code, int] | None = None,
    ) -> None:
        """`codes` has BMv2's for some errors. Any other is raised as it is, with its message."""
        updates = (update(kind, each) for each in entities)
        while batch := [*islice(updates, _BATCH)]:
            for error in filter(None, self.client.write(batch)):
                raise RefusedError(codes[error.code]) if codes and error.code in codes else error


def find(items: Iterable[Item], name: str, code: int) -> Item:
    try:
        return named(items, name, "item")
    except ValueError:
        raise RefusedError(code) from None
