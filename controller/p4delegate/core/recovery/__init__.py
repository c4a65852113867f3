"""Builds an owner afresh, from its acknowledged rules and from what the switches really hold.

Nothing is searched for. An entry stays if it is a rule's, on a page that works. Any other is
deleted. A rule that is left without an entry is degraded, and then restored like any other. This
covers a crash, a failed write, a switch that came back empty, and entries that were tampered with.
"""
