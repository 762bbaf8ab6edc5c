"""Simulators in plain NumPy, which know nothing of fastrom."""
