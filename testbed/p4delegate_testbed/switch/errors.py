"""What can go wrong with a program, or with a packet in it."""

STEPS = range(1_000_000)
"""What a parser, a control or an action may take before it counts as endless."""


class UnsupportedError(Exception):
    """The program uses something that the embedded switch cannot run."""


class ParserError(Exception):
    """Ends parsing. Its arguments are the error's name or number, and how far the parser got."""


class AbortError(Exception):
    """BMv2 would crash or hang here. The embedded switch only gives up the packet."""
