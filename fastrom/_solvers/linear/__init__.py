"""Linear solvers for the full model."""
