"""Seeded random schedules of faults. `python -m tests.end_to_end.soak --help` says how to play them."""
