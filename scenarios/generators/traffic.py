"""Link loads in Mbit/s as a small backbone's counters would give them, with a few incidents.

A flow's mean follows the gravity model: it is the product of the sizes of its two routers. Over the day, each flow is
its own mix of office hours and evening use. It fluctuates around that with a variance in proportion to its rate, as a
sum of many independent users does. An incident is a surge or a drop in one flow, for one poll.
"""

from datetime import datetime, timedelta

import numpy as np

from scenarios.data.common import Remarks, compact, require_dense_fits, stream
from scenarios.data.graphs import generated_graph
from scenarios.data.links import label_of
from scenarios.data.placement import place_rows
from scenarios.data.sources import Sources, given_graph, given_owners
from scenarios.dataset import Array, Dataset, Planted, Truth
from scenarios.errors import InputError
from scenarios.generators import events
from scenarios.generators.backbone import Backbone
from scenarios.schema import Scenario

ROUTERS = 10
POLLS = 192
"""Two days."""
INCIDENTS = 5
FIRST_POLL = datetime(2024, 1, 1)
POLL_EVERY = timedelta(minutes=15)
TYPICAL_RATE = 100.0
"""Of a flow between two routers of median size, in Mbit/s."""
NOISE = 0.05
"""The default standard deviation of a flow at the typical rate, as a share of that rate."""
SIZE_SPREAD = 0.5
"""The standard deviation of the logarithm of a router's size."""
OFFICE_PEAK = 12.0
"""The hour of the day."""
EVENING_PEAK = 21.0
INCIDENT_SIZES = 10.0, 20.0
"""In standard deviations of the busiest link on the flow's path."""


def generate_traffic(scenario: Scenario) -> Dataset:
    data, seed, remarks = scenario.data, scenario.seed, Remarks()
    sources = Sources.of(scenario)
    graph = given_graph(sources, scenario, remarks)
    if graph is None:
        graph = generated_graph([f"R{n + 1}" for n in range(scenario.network.agents or ROUTERS)], scenario)
    backbone, polls = Backbone.on(graph, scenario), data.columns or POLLS
    R, links = backbone.R, tuple(map(label_of, backbone.links))
    require_dense_fits(max(R.shape), polls, "the generated traffic", "Lower data.flows or data.columns")

    shares, patterns = _pattern_shares(backbone, seed), _daily_patterns(polls)
    usual, noise = shares @ patterns.T, NOISE if data.noise is None else data.noise
    variance = noise**2 * TYPICAL_RATE * usual
    rates = np.maximum(usual + np.sqrt(variance) * stream(seed, "noise").standard_normal(usual.shape), 0.0)
    # Without noise to measure them by, incidents keep the size that they have by default.
    link_noise = (noise or NOISE) * np.sqrt(TYPICAL_RATE * (R @ usual).mean(axis=1))
    A = _incidents(backbone, rates, link_noise, INCIDENTS if data.incidents is None else data.incidents, seed)
    planted = [Planted("flow", (label_of(backbone.flows[f]),), t, t) for f, t in np.argwhere(A).tolist()]
    floods, cuts = data.floods or 0, data.cuts or 0
    spans = list(events.free_spans(A, [events.FLOOD_POLLS] * floods + [events.CUT_POLLS] * cuts, seed))
    planted += [events.flood(backbone, usual, A, span, seed) for span in spans[:floods] if span]
    Y = R @ (rates + A)
    planted += [one for span in spans[floods:] if span and (one := events.cut(backbone, rates, Y, span, seed))]
    if missing := len(spans) - sum(one.scope != "flow" for one in planted):
        remarks.notes.append(f"there was no room for {missing} of the floods and cuts")
    Y[stream(seed, "observed").random(Y.shape) >= (data.observed or 1.0)] = np.nan

    remarks.notes.append(
        f"generated with seed {seed}: {polls} polls of {len(links)} links, in Mbit/s, "
        f"with {len(planted)} events planted among {len(backbone.flows)} flows"
    )
    listed = given_owners(sources, len(links), remarks) or backbone.owners
    network, owners = place_rows(links, listed, graph, scenario, remarks)
    return Dataset(
        problem="anomalies",
        Y=Y,
        R=R,
        owners=owners,
        network=network,
        row_labels=links,
        column_labels=tuple(f"{FIRST_POLL + poll * POLL_EVERY:%Y-%m-%d %H:%M}" for poll in range(polls)),
        flow_labels=tuple(map(label_of, backbone.flows)),
        truth=Truth(R @ shares, patterns, compact(A), tuple(planted)),
        seconds=np.arange(polls) * POLL_EVERY.total_seconds(),
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
        **vars(backbone.topology),
    )


def _daily_patterns(polls: int) -> Array:
    """(polls, 2): office hours and evening use. Each has a mean of 1, and is about four times its night at its peak."""
    hours = np.arange(polls)[:, None] * (POLL_EVERY / timedelta(hours=1))
    bump = ((1 + np.cos(2 * np.pi * (hours - [OFFICE_PEAK, EVENING_PEAK]) / 24)) / 2) ** 2
    return np.asarray(0.46 + 1.44 * bump)


def _pattern_shares(backbone: Backbone, seed: int) -> Array:
    """(flows, 2): how much of each daily pattern a flow carries, in Mbit/s."""
    routers = sorted({end for flow in backbone.flows for end in flow})
    sizes = dict(zip(routers, stream(seed, "sizes").lognormal(0, SIZE_SPREAD, len(routers)), strict=True))
    means = TYPICAL_RATE * np.array([sizes[source] * sizes[target] for source, target in backbone.flows])
    return np.asarray(means[:, None] * stream(seed, "mix").dirichlet([1.0, 1.0], len(means)))


def _incidents(backbone: Backbone, rates: Array, link_noise: Array, count: int, seed: int) -> Array:
    """(flows, polls). Each is in a poll of its own. It may be a drop only where the flow has that much to lose."""
    random, A = stream(seed, "incidents"), np.zeros_like(rates)
    if count > A.shape[1]:
        raise InputError(f"{count} incidents need as many polls. Lower data.incidents, or raise data.columns")
    for poll in random.choice(A.shape[1], count, replace=False):
        flow = random.integers(len(A))
        path = backbone.R[:, [flow]].nonzero()[0]
        size = random.uniform(*INCIDENT_SIZES) * link_noise[path].max()
        A[flow, poll] = -size if size < rates[flow, poll] and random.random() < 0.5 else size
    return A
