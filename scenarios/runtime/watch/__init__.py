"""Readings as they arrive: where they come from, how they become slots, and the processes that host their agents.

source     what `replay`, `piped` and `prometheus` each offer. With `subscribed`, each host reads for itself
login      for Prometheus and Alertmanager, from the environment
naming     a series' tags -> its row
layout     the rows, agents and `clock`, which are fixed when a watch begins
slotting   readings -> closed slots
host       the agents of one process
hosting    all the hosts: simulated, in this process, or in `workers`
"""
