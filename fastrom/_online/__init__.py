"""The online stage: reduced models, solving them, and how far to trust the result."""
