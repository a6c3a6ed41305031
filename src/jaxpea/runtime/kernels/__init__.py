"""Small functions of many points, compiled for a CPU as one vectorised loop."""
