"""The `fastrom` command."""
