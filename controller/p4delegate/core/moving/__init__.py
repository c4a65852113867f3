"""Decides which rules move, and where to."""
