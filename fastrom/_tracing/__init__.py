"""Turning plain NumPy code into a program of scalar operations, which is data."""
