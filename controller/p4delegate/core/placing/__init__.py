"""Finds a slot for a rule, and an aggregation rule that covers it there."""
