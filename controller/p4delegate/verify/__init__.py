"""Proves that the real tables do what the applications' rules say.

The best answer wins, so it is enough that each rule can answer, that nothing else can, and that
ranks agree with priorities. `containment` checks that, and `examples` finds a packet for a fault.
Neither knows how the core arranges entries, nor uses the code that writes them.

A shared table is proved once for each member, as that member's packets meet it. See `members`.
"""
