"""Manifolds, and the snapshots that they are fitted to."""
