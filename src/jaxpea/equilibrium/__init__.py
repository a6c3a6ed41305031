"""Models, their shocks, their steady state and their first-order solution."""
