"""From readings to incidents and episodes. `solve` and `watch` differ only in `hindsight`: may later readings be used?

views        each reading as a level, a contrast, a jump, a residual, and the time since it changed
days         what each view did at about this time on other days
scales       each series' noise, and what it does at any time of day
usual        from those two, the usual range
cells        how far each reading is outside it
tracker      from cells to incidents
episodes     from incidents to episodes
tomography   with a routing: each flow's course, which is then judged as a series. It uses:
  baselines, flows, floods and paths
outages      and the same while links or routers are down

table        all of it on a whole table
stream       all of it on the next slots of a stream. The agents' rounds are in `watch/`
"""
