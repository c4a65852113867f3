"""Proves that the real tables do what the applications' rules say.

It models the woven lookups, and knows nothing of how the core arranges entries.
"""
