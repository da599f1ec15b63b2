"""The mathematics of (P1) as one agent sees it, with no notion of a network."""
