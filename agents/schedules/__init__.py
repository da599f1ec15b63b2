"""When an algorithm steps: in lockstep, asynchronously, or in sweeps of the tree."""
