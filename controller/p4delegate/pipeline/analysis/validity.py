"""Finds reads of headers that may be invalid. P4 leaves their values undefined.

BMv2 then gives what an earlier packet left in its memory, and detours change which one that was.
"""

from collections.abc import Iterable, Iterator, Mapping

from p4delegate.pipeline.reading.model import VALID, Control, ProgramModel, Statement

Names = frozenset[str]


def unguarded_headers(program: ProgramModel) -> list[str]:
    """Those whose fields an action uses, although nothing has made sure that they are valid.

    control   eth.src = tag.value;  if (ip.isValid()) { eth.dst = ip.dst; }
    result    tag, if the parser does not always extract it

    A table whose key has a part of a header counts as its guard.
    """
    parsed = _surely_parsed(program)
    companions: dict[str, Names] = {}
    for name, state in program.parser.items():
        for header in state.extracts if name in parsed else ():
            with_it = parsed[name] | state.extracts
            companions[header] = companions.get(header, with_it) & with_it
    always = parsed.get(None, Names()) | program.headers.metadata
    controls = program.ingress, program.egress
    return sorted({each for c in controls for each in _unguarded(c, always, companions)})


def _surely_parsed(program: ProgramModel) -> dict[str | None, Names]:
    """The headers that every packet has on entry to each state, and on acceptance."""
    parsed: dict[str | None, Names] = {program.start: Names()}
    pending = [program.start]
    while pending:
        state = program.parser[name := pending.pop()]
        here = _valid_after(state.statements, parsed[name] | state.extracts)
        for following in state.successors:
            if following not in parsed or not parsed[following] <= here:
                parsed[following] = parsed.get(following, here) & here
                pending += [following] if following else []
    return parsed


def _unguarded(control: Control, always: Names, companions: Mapping[str, Names]) -> Iterator[str]:
    valid = {control.first: always}
    for name, node in control.nodes.items():
        for outcome in node.outcomes if name in valid else ():
            tested = outcome.valid | {each.field[0] for each in node.key}
            here = valid[name].union(tested, *(companions.get(each, ()) for each in tested))
            for statement in outcome.statements:
                # What only goes back into the same header is as invalid as that.
                harmless = here | {header for header, _ in statement.writes}
                if all(field != VALID for _, field in statement.writes):
                    yield from {h for h, field in statement.reads if field != VALID} - harmless
                here = _valid_after([statement], here)
            valid[outcome.then] = valid.get(outcome.then, here) & here


def _valid_after(statements: Iterable[Statement], valid: Names) -> Names:
    """A header that has just been removed keeps this packet's values."""
    return valid.union(h for each in statements for h, field in each.writes if field == VALID)
