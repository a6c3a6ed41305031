"""The route on knots, from a constant ψ and in a box that moves."""
