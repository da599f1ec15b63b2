"""Solving one table: starting the agents, observing them, and writing the run folder."""
