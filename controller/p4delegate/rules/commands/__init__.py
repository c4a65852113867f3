"""Command files for simple_switch_CLI."""
