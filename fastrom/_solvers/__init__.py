"""The time loop, schemes, nonlinear and linear solvers, and projections."""
