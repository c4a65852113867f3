"""Proves that the real tables do what the applications' rules say.

It models p4src/detour, and knows nothing of how the core arranges entries.
"""
