"""Incidents as the readings arrive. No result depends on a later reading, or on how the slots were batched.

rounds       the two things that the agents do together: learn, and judge the next slots
own_rows     an agent's part in both, which uses:
  history      its bounded past, prepared slot by slot
  subspace     its rows of the low-rank factor L, tracked with forgetting
traffic      with a routing, the root's part in both
backlog      what an agent has been fed, and `deadline`, how long anybody waits for the rest
horizons     how far back they all look
"""
