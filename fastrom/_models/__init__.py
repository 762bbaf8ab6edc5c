"""Models: a velocity and its Jacobian, on all rows or on a sample."""
