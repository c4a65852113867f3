"""Towards operators: status, explain, drain and the live page."""
