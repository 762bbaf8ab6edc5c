"""Fitting a map of the latent state, to probes of a simulator or to its runs.

The map itself is defined in `_solvers/latent_map.py`. Here it is made:

    probes          runs the simulator for a few steps from chosen states, which gives the data
    features        chooses the functions that a fit combines
    least_squares   finds their weights
    assembly        adds the start and the outputs, and makes a reduced model

`clock` needs no data. It writes down the map for a manifold whose coordinates are the time and
the parameters.
"""
