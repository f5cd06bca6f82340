"""Kernels for a sparse D. Passes over all flows work on a tile of time bins, one per lane."""

import math

import numpy as np

from distbsca.engine.compiled import inline, kernel

LANES = 32
_D = "u8[::1], u4[::1], f8[::1]"
_S = "i8[::1], i8[::1], f8[::1]"


@inline
def _load_tile(R: np.ndarray, first: int, lanes: int, tile: np.ndarray) -> None:
    for link in range(R.shape[1]):
        for lane in range(LANES):
            tile[link, lane] = R[first + lane, link] if lane < lanes else 0.0


@inline
def _correlate(
    begin: int, end: int, links: np.ndarray, shares: np.ndarray, tile: np.ndarray, out: np.ndarray
) -> None:
    for lane in range(LANES):
        out[lane] = 0.0
    for p in range(begin, end):
        link, share = links[p], shares[p]
        for lane in range(LANES):
            out[lane] += share * tile[link, lane]


@inline
def _shrink(pull: float, curvature: float, mu: float) -> float:
    excess = pull - min(max(pull, -mu), mu)
    return excess / curvature if excess != 0 else 0.0


@kernel(f"f8[::1]({_D}, f8[:, ::1])")
def peaks(starts: np.ndarray, links: np.ndarray, shares: np.ndarray, R: np.ndarray) -> np.ndarray:
    """The largest |Dᵀr| of each time bin."""
    result = np.empty(R.shape[0])
    tile, pull, top = np.empty((R.shape[1], LANES)), np.empty(LANES), np.empty(LANES)
    for first in range(0, R.shape[0], LANES):
        lanes = min(LANES, R.shape[0] - first)
        _load_tile(R, first, lanes, tile)
        for lane in range(LANES):
            top[lane] = 0.0
        for flow in range(starts.size - 1):
            _correlate(starts[flow], starts[flow + 1], links, shares, tile, pull)
            for lane in range(LANES):
                size = abs(pull[lane])
                top[lane] = size if size > top[lane] else top[lane]
        for lane in range(lanes):
            result[first + lane] = top[lane]
    return result


@kernel(f"void({_D}, {_S}, f8[:, ::1])")
def route(
    starts: np.ndarray,
    links: np.ndarray,
    shares: np.ndarray,
    offsets: np.ndarray,
    flows: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add DS to `out`."""
    for time in range(out.shape[0]):
        for entry in range(offsets[time], offsets[time + 1]):
            flow, value = flows[entry], values[entry]
            for p in range(starts[flow], starts[flow + 1]):
                out[time, links[p]] += shares[p] * value


@inline
def _refine(
    starts: np.ndarray,
    links: np.ndarray,
    shares: np.ndarray,
    r: np.ndarray,
    seen: np.ndarray,
    flows: np.ndarray,
    values: np.ndarray,
    curvatures: np.ndarray,
    count: int,
    mu: float,
    passes: int,
    enough: float,
) -> None:
    """Coordinate descent on one bin's nonzeros, until a pass gains `enough` less than the first.

    Neighbouring flows share links. Visiting them far apart, by a golden-ratio stride, converges in
    fewer passes and lets the processor overlap the updates.
    """
    stride = int(0.618 * count) | 1
    while count and math.gcd(stride, count) != 1:
        stride += 2
    size = 0
    for entry in range(count):
        size += len(links[starts[flows[entry]] : starts[flows[entry] + 1]])
    ends, order = np.empty(count, np.uint64), np.empty(count, np.uint64)
    own_links, own_shares = np.empty(size, np.uint32), np.empty(size)
    s, inverses = np.empty(count), np.empty(count)
    size = entry = 0
    for i in range(count):
        for p in range(starts[flows[entry]], starts[flows[entry] + 1]):
            own_links[size], own_shares[size] = links[p], shares[p] * seen[links[p]]
            size += 1
        ends[i], order[i], s[i], inverses[i] = size, entry, values[entry], 1 / curvatures[entry]
        entry += stride
        while entry >= count:
            entry -= count

    first_gain = 0.0
    for _ in range(passes):
        gain, begin = 0.0, np.uint64(0)
        for i in range(count):
            # With `range`, the compiler would vectorise these loops of two or three turns.
            pull, at, end = 0.0, begin, ends[i]
            while at < end:
                pull += own_shares[at] * r[own_links[at]]
                at += np.uint64(1)
            target, threshold = s[i] + pull * inverses[i], mu * inverses[i]
            new = target - min(max(target, -threshold), threshold)
            move, s[i] = new - s[i], new
            gain += move * move / inverses[i]
            while begin < end:
                r[own_links[begin]] -= own_shares[begin] * move
                begin += np.uint64(1)
        first_gain = max(first_gain, gain)
        if gain <= enough * first_gain:
            break
    for i in range(count):
        values[order[i]] = s[i]


@kernel(f"Tuple(({_S}))({_D}, {_S}, f8[:, ::1], b1[:, ::1], f8, i8, f8)")
def descend(
    starts: np.ndarray,
    links: np.ndarray,
    shares: np.ndarray,
    offsets: np.ndarray,
    flows: np.ndarray,
    values: np.ndarray,
    R: np.ndarray,
    observed: np.ndarray,
    mu: float,
    passes: int,
    enough: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Improve each bin's LASSO by one pass over all flows, then some over its nonzeros.

    R is the residual at S. `observed` has no rows if nothing is missing. Returns the new S.
    """
    times, n_links = R.shape
    n_flows = starts.size - 1
    new_offsets = np.zeros(times + 1, np.int64)
    new_flows, new_values = np.empty(2 * flows.size, np.int64), np.empty(2 * flows.size)
    tile, pull = np.empty((n_links, LANES)), np.empty(LANES)
    r, seen = np.empty(n_links), np.empty((LANES, n_links))
    # For each lane: where its next old nonzero is, and the list of its new ones.
    cursor, upcoming = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    counts = np.empty(LANES, np.int64)
    kept_flows = np.empty((LANES, n_flows), np.uint32)
    kept_values, kept_curvatures = np.empty((LANES, n_flows)), np.empty((LANES, n_flows))

    for first in range(0, times, LANES):
        lanes = min(LANES, times - first)
        _load_tile(R, first, lanes, tile)
        for lane in range(LANES):
            counts[lane], upcoming[lane] = 0, -1
        for lane in range(lanes):
            cursor[lane] = offsets[first + lane]
            if cursor[lane] < offsets[first + lane + 1]:
                upcoming[lane] = flows[cursor[lane]]
            for link in range(n_links):
                seen[lane, link] = observed[first + lane, link] if observed.shape[0] else True

        for flow in range(n_flows):
            begin, end = starts[flow], starts[flow + 1]
            _correlate(begin, end, links, shares, tile, pull)
            due = 0
            for lane in range(LANES):
                due += (abs(pull[lane]) > mu) | (upcoming[lane] == flow)
            if due == 0:
                continue
            for lane in range(lanes):
                old = 0.0
                if upcoming[lane] == flow:
                    old = values[cursor[lane]]
                    cursor[lane] += 1
                    if cursor[lane] < offsets[first + lane + 1]:
                        upcoming[lane] = flows[cursor[lane]]
                elif abs(pull[lane]) <= mu:
                    continue
                curvature = 0.0
                for p in range(begin, end):
                    curvature += shares[p] * shares[p] * seen[lane, links[p]]
                new = _shrink(pull[lane] + curvature * old, curvature, mu)
                for p in range(begin, end):
                    tile[links[p], lane] -= shares[p] * seen[lane, links[p]] * (new - old)
                if new != 0:
                    kept_flows[lane, counts[lane]] = flow
                    kept_values[lane, counts[lane]] = new
                    kept_curvatures[lane, counts[lane]] = curvature
                    counts[lane] += 1

        for lane in range(lanes):
            for link in range(n_links):
                r[link] = tile[link, lane]
            _refine(
                starts, links, shares, r, seen[lane], kept_flows[lane], kept_values[lane],
                kept_curvatures[lane], counts[lane], mu, passes, enough,
            )  # fmt: skip
            size = new_offsets[first + lane]
            if size + counts[lane] > new_flows.size:
                room = 2 * (size + counts[lane])
                more_flows, more_values = np.empty(room, np.int64), np.empty(room)
                for entry in range(size):
                    more_flows[entry], more_values[entry] = new_flows[entry], new_values[entry]
                new_flows, new_values = more_flows, more_values
            for entry in range(counts[lane]):
                if kept_values[lane, entry] != 0:
                    new_flows[size] = kept_flows[lane, entry]
                    new_values[size] = kept_values[lane, entry]
                    size += 1
            new_offsets[first + lane + 1] = size
    return new_offsets, new_flows[: new_offsets[-1]], new_values[: new_offsets[-1]]


@kernel(f"void({_D}, i8, b1[:, ::1], i8[::1], i8[::1], f8[::1])")
def grams(
    starts: np.ndarray,
    links: np.ndarray,
    shares: np.ndarray,
    n_links: int,
    observed: np.ndarray,
    offsets: np.ndarray,
    flows: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the Gram matrix of each bin's working set, over its observed links, in a row."""
    column = np.zeros(n_links)
    base = 0
    for time in range(offsets.size - 1):
        chosen = flows[offsets[time] : offsets[time + 1]]
        size = chosen.size
        for i in range(size):
            for p in range(starts[chosen[i]], starts[chosen[i] + 1]):
                if observed.shape[0] == 0 or observed[time, links[p]]:
                    column[links[p]] = shares[p]
            for j in range(i + 1):
                total = 0.0
                for p in range(starts[chosen[j]], starts[chosen[j] + 1]):
                    total += shares[p] * column[links[p]]
                out[base + i * size + j] = out[base + j * size + i] = total
            for p in range(starts[chosen[i]], starts[chosen[i] + 1]):
                column[links[p]] = 0.0
        base += size * size
