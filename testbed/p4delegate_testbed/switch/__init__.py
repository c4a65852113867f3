"""The embedded switch: it runs p4c's output for BMv2, where BMv2 itself is not installed."""
