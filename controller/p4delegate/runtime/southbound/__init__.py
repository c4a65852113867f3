"""Towards the real switches: writes, probes and counter readings."""
