"""The commands that an operator needs."""
