"""What one agent knows and computes. No I/O, no clock, and no knowledge but its shard and its messages."""
