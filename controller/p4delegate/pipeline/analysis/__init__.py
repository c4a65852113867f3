"""Says which tables can be delegated, and what a packet must carry on their detours."""
