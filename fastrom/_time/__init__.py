"""Time schemes as data, and their translation into a list of stages."""
