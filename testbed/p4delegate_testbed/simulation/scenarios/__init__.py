"""Flows over a topology: read from files, or generated."""
