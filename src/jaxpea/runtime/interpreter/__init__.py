"""Run a traced JAX program in NumPy, which starts at once, where XLA would compile for seconds."""
