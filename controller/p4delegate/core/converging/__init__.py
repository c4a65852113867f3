"""Moves rules in the background: off switches that are unfit, and to where plans want them."""
