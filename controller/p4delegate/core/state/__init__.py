"""Where every rule is, and the one way to change that."""
