"""Finds out whether it matters to an ingress clone on which port its frame came in."""

from typing import NamedTuple

from p4delegate.pipeline.reading.model import STANDARD, FieldName, ProgramModel

ARRIVAL_BITS = 10
"""The port on which a frame came into the switch, and a bit which says that it is known."""

_IN_PORT = STANDARD, "ingress_port"
_SET_BY_PARSING = {_IN_PORT, (STANDARD, "parser_error"), (STANDARD, "checksum_error")}
_SET_BY_CLONING = {(STANDARD, "instance_type"), (STANDARD, "egress_rid")}


class ClonedState(NamedTuple):
    """The metadata with which a clone enters egress."""

    kept: list[FieldName]
    """What it may have been given."""
    cleared: list[FieldName]
    """What parsing sets, and the switch then clears."""


def parses_by_port(program: ProgramModel) -> bool:
    """Whether the port has any bearing on a packet's headers.

    yes   select(ingress_port) { 510: packet_out; }
    yes   meta.port = ingress_port;  tag.port = meta.port;
    no    meta.port = ingress_port;
    """
    states, tainted, count = program.parser.values(), {_IN_PORT}, 0
    while count < (count := len(tainted)):
        for statement in (each for state in states for each in state.statements):
            tainted |= statement.writes if tainted & statement.reads else set()
    is_in_a_header = any(header not in program.headers.metadata for header, _ in tainted)
    return is_in_a_header or any(tainted & state.reads for state in states)


def cloned_state(program: ProgramModel) -> ClonedState:
    headers = program.headers
    written = (f for state in program.parser.values() for s in state.statements for f in s.writes)
    cleared = {field for field in written if field[0] in headers.metadata} | _SET_BY_PARSING
    kept = program.cloned | _SET_BY_CLONING
    known = headers.widths.keys() - {(STANDARD, "packet_length")}  # which egress is told anew
    return ClonedState(sorted(kept & known), sorted(cleared & known))
