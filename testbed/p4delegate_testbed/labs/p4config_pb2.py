"""`p4.tmp.p4config_pb2`: the message in which p4lang/tutorials wraps a program for BMv2.

`p4delegate up --tutorials` copies this file into a lab. It works with any protobuf from 3.20 on.
"""

from google.protobuf import descriptor_pb2, message_factory

_Field = descriptor_pb2.FieldDescriptorProto
_FILE = descriptor_pb2.FileDescriptorProto(name="p4_tmp.proto", package="p4.tmp", syntax="proto3")
_MESSAGE = _FILE.message_type.add(name="P4DeviceConfig")
_MESSAGE.field.add(name="reassign", number=1, type=_Field.TYPE_BOOL)
_MESSAGE.field.add(name="device_data", number=3, type=_Field.TYPE_BYTES)

P4DeviceConfig = message_factory.GetMessages([_FILE])["p4.tmp.P4DeviceConfig"]
