"""Snapshots: collecting, storing and reading them."""
