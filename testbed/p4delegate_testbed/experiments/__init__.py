"""Runs a scenario as real traffic, under delegation and under its rivals."""
