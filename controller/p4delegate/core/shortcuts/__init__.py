"""Keeps busy traffic at home, with further entries for the keys that would take detours."""
