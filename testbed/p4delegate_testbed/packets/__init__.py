"""Sends, captures and records frames."""
