"""Rewrites a compiled program so that its tables can be delegated."""
