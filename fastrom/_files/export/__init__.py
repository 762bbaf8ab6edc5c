"""A reduced model without Python: C sources, and an FMU around them."""
