"""A compiled program as it comes from p4c: a P4Info, and the JSON for BMv2."""
