"""Burnside's (1993) asset prices by quadrature, and his estimator."""
