"""The steady state of a .mod file: what the file says of it, the search, and why that may fail."""
