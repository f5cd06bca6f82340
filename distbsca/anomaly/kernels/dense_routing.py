"""Products with a few columns of a dense D in each time bin.

D comes in panels of `LANES` links, as panels × flows × `LANES`, padded with zeros. One panel
stays in the cache while it serves all bins, where whole columns would come from memory each time.
"""

import numpy as np

from distbsca.anomaly.arrays import LANES
from distbsca.anomaly.kernels.lanes import load, new_tile, spread, store, total
from distbsca.engine.compiled import kernel


@kernel("void(f8[:, :, ::1], i8[::1], i8[::1], f8[::1], f8[:, ::1])")
def route(
    panels: np.ndarray, offsets: np.ndarray, flows: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """Write DS into `out`."""
    tile = new_tile(1)
    for k in range(len(panels)):
        panel, first = panels[k], k * LANES
        for time in range(len(out)):
            loads = spread(0.0)
            for entry in range(np.uint64(offsets[time]), np.uint64(offsets[time + 1])):
                loads = loads + spread(values[entry]) * load(panel, flows[entry])
            store(tile, 0, loads)
            for lane in range(min(LANES, out.shape[1] - first)):
                out[time, first + lane] = tile[0, lane]


@kernel("f8[::1](f8[:, :, ::1], i8[::1], i8[::1], f8[:, ::1])")
def pulls(panels: np.ndarray, offsets: np.ndarray, flows: np.ndarray, R: np.ndarray) -> np.ndarray:
    """DᵀR at the given flows of each bin."""
    result, tile = np.zeros(flows.size), new_tile(1)
    for k in range(len(panels)):
        panel, first = panels[k], k * LANES
        store(tile, 0, spread(0.0))
        for time in range(len(R)):
            for lane in range(min(LANES, R.shape[1] - first)):
                tile[0, lane] = R[time, first + lane]
            r = load(tile, 0)
            for entry in range(np.uint64(offsets[time]), np.uint64(offsets[time + 1])):
                result[entry] += total(r * load(panel, flows[entry]))
    return result


@kernel("void(f8[:, :, ::1], b1[:, ::1], i8[::1], i8[::1], f8[::1])")
def grams(
    panels: np.ndarray, counted: np.ndarray, offsets: np.ndarray, flows: np.ndarray, out: np.ndarray
) -> None:
    """Write the Gram matrix of each bin's working set, one after another.

    Only the links marked in `counted` enter, or all if it has no rows.
    """
    links = np.empty(len(panels) * LANES, np.uint32)
    base = 0
    for time in range(offsets.size - 1):
        chosen, n_links = flows[offsets[time] : offsets[time + 1]], 0
        size = chosen.size
        if size == 0:
            continue
        for link in range(counted.shape[1] if len(counted) else links.size):
            if len(counted) == 0 or counted[time, link]:
                links[n_links] = link
                n_links += 1
        columns = np.zeros((size, max(1, n_links)))
        for i in range(size):
            for k in range(n_links):
                columns[i, k] = panels[links[k] // LANES, chosen[i], links[k] % LANES]
        np.dot(columns, columns.T, out[base : base + size * size].reshape(size, size))
        base += size * size
