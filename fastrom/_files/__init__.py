"""Readers of other programs' files, fastrom's saved formats, and exports."""
