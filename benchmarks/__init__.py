"""Long runs and timings. `make bench` runs them all, and `make bench ONLY=NAME` one."""
