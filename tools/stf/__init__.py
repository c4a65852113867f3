"""Runs p4c's STF tests for v1model on switches, through P4Runtime."""
