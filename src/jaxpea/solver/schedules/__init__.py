"""What changes between the steps of the fixed-point loop: the points, the shocks or the box."""
