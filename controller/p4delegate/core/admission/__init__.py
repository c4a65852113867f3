"""Finds a new rule a place at once, moving others if it must."""
