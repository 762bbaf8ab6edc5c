"""Manifolds: a decoder, its Jacobian and an encoder."""
