"""What a running program works on: its headers, tables, meters and the like."""
