"""What comes before (P1) and after it: preparing the readings, and answering in the user's terms.

Each of the four files on the left is a way in, and uses those on its right:

    preparing   markers, counters, scaling, regressors      readings -> the rows that are solved
    gathering   usual, stuck, resolution, periods           at each agent: readings -> deviations
    incidents   picture, flows, scores, events, slots       at the root: deviations -> incidents, and slots' scores
    fills       holdout, candidates, factors, mirror        readings -> the gaps' values
"""
