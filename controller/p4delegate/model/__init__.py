"""Values that the other layers share: matches, rules, the network."""
