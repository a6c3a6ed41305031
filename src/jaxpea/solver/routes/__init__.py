"""A route is a start and a schedule: what changes between the steps of the fixed-point loop."""
