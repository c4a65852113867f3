"""A compiled P4 program that includes the detour, and the part of it that applications see."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, MutableSequence
from pathlib import Path
from typing import TypeVar

from finsy.proto import p4i, p4r
from google.protobuf import text_format

from p4delegate.config import ProgramConfig
from p4delegate.errors import InputError
from p4delegate.files import read_json, read_text
from p4delegate.p4runtime.schema import TableSchema, table_schemas
from p4delegate.pipeline.requirements import (
    DEFAULT_SUFFIX,
    HIDDEN_PREFIX,
    LINKS_TABLE,
    SCOPE_FIELD,
    check_fit,
)

Item = TypeVar("Item")


def source_folder() -> Path:
    """`p4src` is inside the package once that is installed, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    return next(p for p in (package / "p4src", package.parent.parent / "p4src") if p.is_dir())


class Program:
    def __init__(self, p4info_path: Path, device_config_path: Path) -> None:
        try:
            self.p4info = text_format.Parse(
                read_text(p4info_path), p4i.P4Info(), allow_unknown_field=True
            )
        except text_format.ParseError as error:
            raise InputError(f"{p4info_path}: not a P4Info in text form: {error}") from None
        self._pipeline = read_json(device_config_path)
        check_fit(self.p4info, self._pipeline, p4info_path)
        tables = {table.name: table for table in table_schemas(self.p4info).values()}
        self.table = next(table for table in tables.values() if SCOPE_FIELD in table.layout)
        """The delegated table as the switches have it."""
        self.default_table = tables[self.table.name + DEFAULT_SUFFIX]
        self.links_table = tables[LINKS_TABLE]
        self._view = self._make_view()
        self.visible_table = TableSchema(self._view, self._delegated_table_in(self._view))
        """The delegated table as applications see it."""
        self.visible_tables = list(table_schemas(self._view).values())
        self.visible_ids = _ids_in(self._view)
        others = (t for t in self._view.tables if t.preamble.id != self.table.id)
        self.other_table_ids = [table.preamble.id for table in others if not table.is_const_table]
        """The applications' other tables, but for constant ones."""
        self.hidden_ids = _ids_in(self.p4info) - self.visible_ids

    @classmethod
    def built_in(cls) -> Program:
        folder = source_folder() / "compiled"
        return cls(folder / "main.p4info.txt", folder / "main.json")

    @classmethod
    def load(cls, files: ProgramConfig | None) -> Program:
        return cls(files.p4info, files.device_config) if files else cls.built_in()

    def for_switch(self, capacity: int) -> p4r.ForwardingPipelineConfig:
        """The pipeline with the delegated table cut to size, which needs no new compilation."""
        config = p4r.ForwardingPipelineConfig(p4info=self.p4info)
        self._delegated_table_in(config.p4info).size = capacity
        for control in self._pipeline["pipelines"]:
            for table in control["tables"]:
                if table["name"] == self.table.name:
                    table["max_size"] = capacity
        config.p4_device_config = json.dumps(self._pipeline, separators=(",", ":")).encode()
        config.cookie.cookie = int(hashlib.sha256(config.p4_device_config).hexdigest()[:16], 16)
        return config

    def for_applications(self, size: int) -> p4r.ForwardingPipelineConfig:
        config = p4r.ForwardingPipelineConfig(p4info=self._view)
        self._delegated_table_in(config.p4info).size = size
        return config

    def accepts(self, p4info: p4i.P4Info) -> bool:
        """Whether an application that pushes this P4Info means the program that is running."""
        return _interface(p4info) in (_interface(self._view), _interface(self.p4info))

    def is_whole(self, p4info: p4i.P4Info) -> bool:
        """Whether a switch with this P4Info runs the program, detour and all."""
        return _interface(p4info) == _interface(self.p4info)

    def size_in(self, p4info: p4i.P4Info) -> int:
        return self._delegated_table_in(p4info).size

    def _delegated_table_in(self, p4info: p4i.P4Info) -> p4i.Table:
        return next(table for table in p4info.tables if table.preamble.id == self.table.id)

    def _make_view(self) -> p4i.P4Info:
        view = p4i.P4Info()
        view.CopyFrom(self.p4info)
        default = next(t for t in self.p4info.tables if t.preamble.id == self.default_table.id)
        _keep(view.tables, lambda t: not _is_hidden(t.preamble) and t != default)
        _keep(view.counters, lambda counter: not _is_hidden(counter.preamble))
        _keep(view.direct_counters, lambda counter: not _is_hidden(counter.preamble))

        table = self._delegated_table_in(view)
        hidden_actions = {a.preamble.id for a in view.actions if _is_hidden(a.preamble)}
        _keep(table.match_fields, lambda field: not field.name.startswith(HIDDEN_PREFIX))
        _keep(table.action_refs, lambda reference: reference.id not in hidden_actions)
        table.const_default_action_id = default.const_default_action_id
        table.ClearField("initial_default_action")
        if default.HasField("initial_default_action"):
            table.initial_default_action.CopyFrom(default.initial_default_action)

        in_use = {reference.id for table in view.tables for reference in table.action_refs}
        _keep(view.actions, lambda action: action.preamble.id in in_use)
        return view


def _is_hidden(preamble: p4i.Preamble) -> bool:
    return preamble.name.startswith(HIDDEN_PREFIX)


def _keep(items: MutableSequence[Item], wanted: Callable[[Item], bool]) -> None:
    for index in reversed(range(len(items))):
        if not wanted(items[index]):
            del items[index]


def _ids_in(p4info: p4i.P4Info) -> set[int]:
    groups = p4info.tables, p4info.actions, p4info.counters, p4info.direct_counters
    return {item.preamble.id for group in groups for item in group}


def _interface(p4info: p4i.P4Info) -> dict[int, object]:
    """What clients depend on, without sizes, comments and annotations."""
    parameters = {a.preamble.id: [(p.id, p.bitwidth) for p in a.params] for a in p4info.actions}
    return {
        table.preamble.id: (
            [(field.id, field.bitwidth, field.match_type) for field in table.match_fields],
            {reference.id: parameters.get(reference.id) for reference in table.action_refs},
        )
        for table in p4info.tables
    }
