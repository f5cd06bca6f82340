"""Small generated networks for the detector's tests."""

import numpy as np


def backbone(seed=0, links=14, flows=30, bins=600):
    """Daily traffic with unit noise. Flow k < links crosses link k alone, the others three."""
    rng = np.random.default_rng(seed)
    routes = set()
    while len(routes) < flows - links:
        routes.add(tuple(sorted(rng.choice(links, 3, replace=False))))
    D = np.eye(links, flows)
    for flow, route in enumerate(sorted(routes), start=links):
        D[list(route), flow] = 1
    day = 2 * np.pi * np.arange(bins) / 288
    volumes = 100 * rng.lognormal(0, 0.3, (flows, 1))
    traffic = volumes * (1 - 0.3 * np.cos(day + rng.normal(0, 0.4, (flows, 1))))
    return D @ traffic + rng.normal(size=(links, bins)), D


PLANTED = [(20, 100, 4, 30.0), (25, 300, 1, -40.0), (3, 450, 12, 25.0)]


def plant(Y, D, events=PLANTED):
    """Each event is (flow, first bin, bins, size)."""
    Y = Y.copy()
    for flow, start, bins, size in events:
        Y[:, start : start + bins] += size * D[:, [flow]]
    return Y


def places(result):
    return sorted((event.flow_index, event.start_index, event.bins) for event in result.events)


def expected_places(events=PLANTED):
    return sorted(event[:3] for event in events)
