"""What comes before (P1) and after it: preparing the readings, and answering in the user's terms.

preparing   markers, counters, scaling, regressors    readings -> the rows that are solved
incidents   usual, stuck, flows, events, slots        readings and X -> incidents, and a score for each slot
fills       holdout, factors, mirror                  readings and X -> the gaps' values
"""
