"""Simulators in plain NumPy, which know nothing of fastrom.

Each has `initial_state(mu)`, and either `velocity(x, t, mu)`, which is dx/dt, or `step(x, t, mu)`,
which advances x by `dt`. Those with inputs also take `u`. Where they are given, `bounds` is the
range of each parameter and `n_steps` the length of a run.
"""
