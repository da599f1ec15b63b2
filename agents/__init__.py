"""What one agent knows and computes. Nothing here does I/O or reads a clock.

Each layer imports only those above it in this list:

    model/        an agent's rows, the penalties, linear algebra
    network/      reliable links, the spanning tree, reduce and broadcast
    algorithms/   the update equations, one file to an algorithm
    schedules/    when an algorithm steps
    series/       robust statistics along rows, and what the columns' times say
    prepare/      readings -> the rows that are solved
    detect/       readings, X and A -> episodes, and a score for each slot
    fill/         readings and X -> the gaps' values
    watch/        the same detection, in rounds, as the readings arrive
    supervision/  the survey, the lambdas, the rank, the certificate, stopping
    agent.py      packets in, packets out
"""
