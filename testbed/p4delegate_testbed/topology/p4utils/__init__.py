"""The labs of p4-utils: their `p4app.json`, and the `topology.json` that their controllers load."""
