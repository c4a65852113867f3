"""Namespaces, links and switch processes, and how to watch the packets between them."""
