"""Has an ingress clone parsed under the port on which its frame first came in.

The switch parses a clone anew, under the port of the last arrival; after a detour, that is a link.
The clone gets its metadata only afterwards, so its parser cannot know better. Hence a second pass:

before   a clone:  the parser;  egress
after    a clone:  no parsing;  recirculation;  the parser, under the first port;  egress
"""

from p4delegate.pipeline.analysis.clones import ARRIVAL_BITS, ClonedState
from p4delegate.pipeline.analysis.detours import IN_PORT, LENGTH
from p4delegate.pipeline.reading import bmv2_json
from p4delegate.pipeline.reading.bmv2_json import Json
from p4delegate.pipeline.reading.model import STANDARD, Headers
from p4delegate.pipeline.weaving.editor import Editor
from p4delegate.pipeline.weaving.statements import (
    Bits,
    assign,
    binary,
    bits_of,
    call,
    either,
    in_parser,
    is_valid,
    joined,
    operand,
    split,
)

_PORT_BITS = ARRIVAL_BITS - 1
_USUAL, _CLONE, _SECOND_PASS = range(3)


class ArrivalPort:
    """The port of a frame's first arrival. It stays with the frame through all further passes."""

    def __init__(self, editor: Editor, state: ClonedState, headers: Headers) -> None:
        self._editor, self._state, self._headers = editor, state, headers
        self.bits = Bits(editor.variable("arrival", ARRIVAL_BITS), ARRIVAL_BITS)
        for field_list in editor.json["field_lists"]:
            field_list["elements"].append(operand(self.bits.field))
        self._is_used, self._way = editor.variable("is_used", 1), editor.variable("way", 2)
        self._port = editor.variable("clones_port", _PORT_BITS)
        self._unparsed = editor.header("unparsed", [["value", 8, False]])
        """A header, since the switch clears the metadata that a clone's parser has set."""

    def before_the_parser(self) -> list[Json]:
        arrival, first = self.bits.field, binary(IN_PORT, "|", 1 << _PORT_BITS)
        return [in_parser(assign(arrival, either(binary(arrival, "==", 0), first, arrival)))]

    def divert_clones(self, programs_start: str) -> None:
        """Puts the second pass in front of all else."""
        editor, is_second = self._editor, binary(self._way, "==", _SECOND_PASS)
        self._divert_in_the_parser(programs_start)
        onwards = [
            assign((STANDARD, "egress_spec"), self._port),
            assign((STANDARD, "mcast_grp"), 0),
        ]
        step = editor.step("send_clone", onwards, None)
        editor.ingress["init_table"] = editor.branch(
            "is_clone", is_second, step, editor.ingress["init_table"]
        )

        egress, (leaving, returning) = bmv2_json.control(editor.json, "egress"), self._round_trip()
        usual = egress["init_table"]
        node = editor.branch(
            "is_back",
            is_second,
            editor.step("restore_clone", returning, usual, egress),
            usual,
            egress,
        )
        step = editor.step("recirculate_clone", leaving, None, egress)
        node = editor.branch("is_unparsed", is_valid(self._unparsed), step, node, egress)
        # Egress's own clones never meet the parser.
        egress["init_table"] = editor.step("use", [assign(self._is_used, 1)], node, egress)

    def _divert_in_the_parser(self, programs_start: str) -> None:
        """Only a clone starts with no length, or with the metadata that another packet has left."""
        editor, parser = self._editor, self._editor.json["parsers"][0]
        signs = binary(binary(self._is_used, "==", 1), "or", binary(LENGTH, "==", 0))
        telling = [assign(self._way, either(signs, _CLONE, self._way)), assign(self._is_used, 1)]
        marking = call("add_header_fast", {"type": "header", "value": self._unparsed})
        cases = {
            _CLONE: editor.state("clone", [in_parser(marking)], None),
            _SECOND_PASS: programs_start,
        }
        select = self._way, {f"{way:#04x}": state for way, state in cases.items()}
        parser["init_state"] = editor.state(
            "any", [*map(in_parser, telling)], parser["init_state"], select
        )

    def _round_trip(self) -> tuple[list[Json], list[Json]]:
        """What egress does before the second pass, and after it."""
        editor, headers = self._editor, self._headers
        parts = [Bits(f, headers.widths[f] or 0, f in headers.signed) for f in self._state.kept]
        packed = editor.variable("cloned", sum(each.width for each in parts))
        kept = IN_PORT, (STANDARD, "priority"), self.bits.field, self._way, self._port, packed
        field_list = {"name": editor.prefix + "cloned", "elements": [*map(operand, kept)]}
        leaving = [
            assign(packed, joined((field, width) for field, width, _ in parts)),
            assign(self._port, (STANDARD, "egress_port")),
            assign(self._way, _SECOND_PASS),
            assign(IN_PORT, bits_of(self.bits.field, 0, _PORT_BITS)),
            call("recirculate", editor.add(editor.json, "field_lists", field_list)["id"]),
        ]
        returning = [assign(field, 0) for field in self._state.cleared]
        return leaving, returning + [assign(*each) for each in split(packed, parts)]
