"""A random [faults] section."""

LINK_FAULTS = {
    "loss": [0.1, 0.3, 0.5],
    "burst": [2.0, 5.0],
    "delay_ms": [5.0, 30.0],
    "jitter_ms": [5.0, 20.0],
    "duplicate": [0.2],
    "bandwidth_kbps": [50.0, 500.0],
    "sleep": [0.05],
    "evict_after": [5.0, 20.0],
}


def one_of(random, values):
    return values[random.integers(len(values))]


def draw_faults(random, network, starts=(0, 0.3, 1, 4), lengths=(0.01, 0.5, 3, 40)):
    """An event begins before one of `starts`, and lasts one of `lengths` or for ever."""
    faults = {key: one_of(random, values) for key, values in LINK_FAULTS.items() if random.random() < 0.35}
    if random.random() < 0.3:
        faults["agents"] = [{"agent": one_of(random, network.names), "slow": 4.0}]
    faults["events"] = [_event(random, network, starts, lengths) for _ in range(random.integers(4))]
    return faults


def _event(random, network, starts, lengths):
    kind = one_of(random, ["cut", "partition", "crash", "crash", "leave", "sleep"])
    n, other = random.integers(len(network.names), size=2)
    agents = {"cut": [n, one_of(random, network.neighbours[n])], "partition": {n, other}}.get(kind, [n])
    event = {
        "kind": kind,
        "agents": [network.names[m] for m in sorted(agents)],
        "at": one_of(random, starts) * random.random(),
    }
    if kind != "leave" and random.random() < 0.75:
        event["until"] = event["at"] + one_of(random, lengths)
    return event
