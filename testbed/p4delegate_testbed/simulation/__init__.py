"""Scenarios, and the simulator that runs them through the controller's own core."""
