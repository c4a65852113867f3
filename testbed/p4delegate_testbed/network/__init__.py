"""Namespaces, links and switch processes."""
