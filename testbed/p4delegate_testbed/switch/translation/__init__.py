"""Translates BMv2's JSON into Python source.

There, a packet's state is `f` and an action's arguments are `p`. Only numbers from the JSON ever
reach the source, never its names or text.
"""
