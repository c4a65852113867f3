"""Moves that no new rule is waiting for."""
