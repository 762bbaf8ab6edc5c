"""Benchmarks. Run them from the repository root; docs/performance.md lists the commands."""
