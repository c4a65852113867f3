"""The live controller: P4Runtime towards applications and switches, around the core."""
