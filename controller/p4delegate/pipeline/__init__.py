"""P4 programs: what applications see of them, and what their real entries mean."""
