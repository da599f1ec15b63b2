"""From readings to incidents. The two files on the left are the ways in, and use those on their right:

gathering   usual, stuck, resolution                                   at each agent: readings -> deviations
detecting   picture, paths, flows, significance, events, slot_scores   at the root: deviations -> incidents and scores
"""
