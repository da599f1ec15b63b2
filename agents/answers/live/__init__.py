"""Incidents as the readings arrive. No result depends on a later reading, or on how the slots were batched.

rounds       the two things that the agents do together: learn, and judge the next slots
own_rows     an agent's part in both, which uses:
  history      its bounded past, prepared slot by slot
  forecast     what is usual for the next slots
  subspace     its rows of the low-rank factor L, tracked with forgetting
backlog      what an agent has been fed, and `deadline`, how long anybody waits for the rest
lesson       the root's part in learning: the model, from a sample of the past
judge        the root's part in judging: one slot after another, which uses:
  ledger       the incidents that are open
"""
