"""The journal, and the recovery of the switches from it."""
