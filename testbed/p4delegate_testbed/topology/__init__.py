"""Topologies, and the files that describe them."""
