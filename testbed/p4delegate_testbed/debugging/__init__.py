"""Shows what a running testbed does with a packet, and what its switches hold."""
