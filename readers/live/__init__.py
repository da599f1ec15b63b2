"""Readings that are taken as they arrive, a line or a page at a time."""
