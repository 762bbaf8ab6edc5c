"""The time loop, the nonlinear solver, and the problems they are given."""
