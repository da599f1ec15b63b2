"""Measurements behind docs/performance.md and docs/methods.md. Run `python -m benchmarks --help`."""
