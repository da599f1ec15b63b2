"""Watching a stream: where its readings come from, how they become slots, and the hosts of its agents."""
