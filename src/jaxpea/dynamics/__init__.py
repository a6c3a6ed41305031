"""The law of motion under a given ψ, and what is computed from it."""
