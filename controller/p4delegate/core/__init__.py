"""Decides where each rule lies, and which writes get it there. It does no I/O.

Every entry only answers, and the home switch keeps the best answer, so a rule may lie anywhere. The
core keeps one thing true after every write:

    Each remote rule lies within an aggregation rule that leads to its page, and whose ceiling is
    at least its rank.

Others tell the core what has happened through `events`, and look at it through `view`. `state` has
what it knows, and `change` the elementary steps. `placing` finds slots for rules, `converging`
moves them in the background, `shortcuts` keeps busy keys at home, and `recovery` starts afresh.
"""
