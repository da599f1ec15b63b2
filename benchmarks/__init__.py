"""Measurements behind docs/measurements.md, and some more. Run `python -m benchmarks --help`."""
