"""Reads a compiled program from files, or from a P4Runtime message."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

from finsy.proto import p4i, p4r
from google.protobuf import empty_pb2, json_format, text_format, unknown_fields
from google.protobuf.message import DecodeError

from p4delegate.errors import InputError
from p4delegate.files import decode, read_bytes, read_text
from p4delegate.pipeline.reading.bmv2_json import Json

_DEVICE_DATA = 3  # the field of p4.tmp.P4DeviceConfig, in which older controllers wrap the JSON


class Compiled(NamedTuple):
    p4info: p4i.P4Info
    json: Json

    @staticmethod
    def of(config: p4r.ForwardingPipelineConfig) -> Compiled:
        """A copy of its own, without source positions. Raises `InputError`."""
        try:
            program = json.loads(device_data(config), object_hook=_without_source)
        except (ValueError, RecursionError) as error:
            raise InputError(f"the device config is not BMv2's JSON: {error}") from None
        if not isinstance(program, dict):
            raise InputError("the device config is not BMv2's JSON: it should be an object")
        return Compiled(p4i.P4Info.FromString(config.p4info.SerializeToString()), program)


def device_data(config: p4r.ForwardingPipelineConfig) -> bytes:
    data = config.p4_device_config
    try:
        wrapped: Any = unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(data))
    except DecodeError:
        return data
    inner = (each.data for each in wrapped if each.field_number == _DEVICE_DATA)
    return next((each for each in inner if isinstance(each, bytes)), b"")


def read_config(p4info: Path, device_config: Path) -> p4r.ForwardingPipelineConfig:
    data = read_text(device_config).encode()
    return p4r.ForwardingPipelineConfig(p4info=_read_p4info(p4info), p4_device_config=data)


def source_folder() -> Path:
    """`p4src` is inside the package once that is installed, and beside it in a checkout."""
    package = Path(__file__).parents[2]
    return next(p for p in (package / "p4src", package.parent.parent / "p4src") if p.is_dir())


def _read_p4info(path: Path) -> p4i.P4Info:
    """In any of the three forms that p4c writes."""
    data = read_bytes(path)
    try:
        if path.suffix in (".bin", ".binpb", ".pb"):
            return p4i.P4Info.FromString(data)
        if (text := decode(data, path)).lstrip().startswith("{"):
            return json_format.Parse(text, p4i.P4Info(), ignore_unknown_fields=True)
        return text_format.Parse(text, p4i.P4Info(), allow_unknown_field=True)
    except (DecodeError, json_format.ParseError, text_format.ParseError) as error:
        raise InputError(f"{path}: not a P4Info: {error}") from None


def _without_source(item: Json) -> Json:
    item.pop("source_info", None)
    return item
