"""What comes before (P1) and after it.

    prepare/     readings -> the rows that are solved
    incidents/   readings, X and A -> a ranked list of events, and a score for each slot
    fills/       readings and X -> the gaps' values

They share the robust statistics and the timeline beside this file.
"""
