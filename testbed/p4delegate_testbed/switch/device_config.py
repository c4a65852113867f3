"""Gets the JSON out of a pipeline's `p4_device_config`."""

import json

from google.protobuf import empty_pb2, message, unknown_fields

from p4delegate_testbed.switch.dataplane.state import Json

_DEVICE_DATA = 3  # its field in p4.tmp.P4DeviceConfig


def load_program(blob: bytes) -> Json:
    """Older controllers wrap it in a p4.tmp.P4DeviceConfig message."""
    try:
        fields = unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(blob))
        by_number = {fields[i].field_number: fields[i].data for i in range(len(fields))}
        blob = by_number.get(_DEVICE_DATA, blob)
    except message.DecodeError:
        pass  # bare, then
    program: Json = json.loads(blob)
    return program
