"""Reduced models: definition, sampling, error estimates and files."""
