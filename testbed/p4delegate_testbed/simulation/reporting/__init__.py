"""Tables and figures from sweeps."""
