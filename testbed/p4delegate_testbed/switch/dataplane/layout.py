"""Gives each header, union and stack of a program its place in a packet's state."""

from collections.abc import Sequence

from p4delegate_testbed.switch.dataplane.headers import Header, Stack, Union
from p4delegate_testbed.switch.dataplane.state import PREAMBLE, Json, Slot


class Layout:
    def __init__(self, program: Json) -> None:
        self.blank = PREAMBLE.copy()
        """The state of a packet that has just arrived."""
        types = {each["name"]: each for each in program["header_types"]}
        self.headers = {
            each["name"]: self._header(types[each["header_type"]], bool(each["metadata"]))
            for each in program["headers"]
        }
        headers = {each["id"]: self.headers[each["name"]] for each in program["headers"]}
        member_names = {
            each["name"]: [name for name, _ in each["headers"]]
            for each in program.get("header_union_types", ())
        }
        self.unions: dict[str, Union] = {}
        unions = {}
        for each in program.get("header_unions", ()):
            members = zip(member_names[each["union_type"]], each["header_ids"], strict=True)
            union = Union({name: headers[i] for name, i in members})
            self.unions[each["name"]] = unions[each["id"]] = union
        self.stacks = {
            each["name"]: self._stack([headers[i] for i in each["header_ids"]])
            for each in program.get("header_stacks", ())
        }
        self.union_stacks = {
            each["name"]: self._stack([unions[i] for i in each["header_union_ids"]])
            for each in program.get("header_union_stacks", ())
        }
        self._aliases = dict(program.get("field_aliases", ()))

    def slot(self, reference: Sequence[str]) -> Slot:
        header = self.headers[reference[0]]
        return header.slots[header.offsets[reference[1]]]

    def find(self, name: str, otherwise: int) -> Slot:
        """A field of the architecture, which a program may have under an alias or not at all."""
        try:
            return self.slot(self._aliases.get(name) or name.split("."))
        except KeyError:
            return Slot(otherwise, 0)

    def _header(self, header_type: Json, is_metadata: bool) -> Header:
        header = Header(len(self.blank), header_type, is_metadata)
        self.blank += [0] * (header.end - header.start)
        header.invalidate(self.blank)
        return header

    def _stack(self, elements: list[Header] | list[Union]) -> Stack:
        self.blank.append(0)
        return Stack(elements, len(self.blank) - 1)
