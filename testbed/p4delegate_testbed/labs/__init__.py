"""A user's own folder: its topology, its P4 programs and its rule files."""
