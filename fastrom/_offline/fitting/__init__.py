"""Fitting a map of the latent state, to probes of a simulator or to its runs."""
