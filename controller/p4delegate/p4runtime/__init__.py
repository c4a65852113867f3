"""P4Runtime itself, with no word of delegation. The controller and the embedded switch share it."""
