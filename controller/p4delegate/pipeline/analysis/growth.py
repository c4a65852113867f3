"""Bounds how much longer a program can make a frame, as a tunnel's entry does."""

from p4delegate.pipeline.reading.model import VALID, ProgramModel


def growth_bytes(program: ProgramModel) -> int:
    """Returns the sum of the sizes of the emitted headers that any statement may make valid."""
    nodes = [*program.ingress.nodes.values(), *program.egress.nodes.values()]
    statements = [each for node in nodes for way in node.outcomes for each in way.statements]
    statements += [each for state in program.parser.values() for each in state.statements]
    added = {
        header
        for statement in statements
        if statement.op not in ("remove_header", "pop")
        for header, field in statement.writes
        if field == VALID and (header, field) in program.read_by_the_switch
    }
    return sum(map(program.headers.size, added - program.headers.metadata))
