"""What a researcher runs: a network of P4 switches on one machine, and the command line."""
