"""The entities of P4Runtime, with BMv2's answers."""
