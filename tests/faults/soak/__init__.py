"""Seeded random schedules of faults. `python -m tests.faults.soak --help` says how to play them."""
