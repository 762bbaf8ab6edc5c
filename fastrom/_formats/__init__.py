"""Our own saved formats: models, snapshots and the parts of a collection."""
