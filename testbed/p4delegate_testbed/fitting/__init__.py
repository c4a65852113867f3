"""Says whether rules fit a network, by running the controller's core with no switch."""
