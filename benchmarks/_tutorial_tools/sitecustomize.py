"""The tutorials wrap their JSON in `p4.tmp.P4DeviceConfig`, which no package on PyPI has."""

import sys
from types import SimpleNamespace

from google.protobuf import descriptor_pb2, message_factory

fields = [
    {"name": "reassign", "number": 1, "type": "TYPE_BOOL", "label": "LABEL_OPTIONAL"},
    {"name": "device_data", "number": 3, "type": "TYPE_BYTES", "label": "LABEL_OPTIONAL"},
]
file = descriptor_pb2.FileDescriptorProto(
    name="wrapper.proto", message_type=[{"name": "P4DeviceConfig", "field": fields}]
)
sys.modules["p4.tmp"] = SimpleNamespace(
    p4config_pb2=SimpleNamespace(**message_factory.GetMessages([file]))
)
