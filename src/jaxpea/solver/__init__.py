"""The map G, its fixed point and its derivative."""
