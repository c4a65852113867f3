"""What the core knows: the rules, where they lie, and which routes can be used."""
