"""The route of a network: Gauss-Newton steps on all its weights, each on a fresh batch."""
