"""Everything around an algorithm that needs the whole network: scale, lambdas, rank, proof and stopping.

The root decides what happens next, and says so in a `Call`. Each call is a collective, which all agents then run.
"""
