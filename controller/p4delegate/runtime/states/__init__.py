"""The states of switches and links, and what may be used as a result. There is no I/O here."""
