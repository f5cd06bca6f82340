"""Kernels for a dense D, which they take transposed: one flow in each row."""

import numpy as np

from distbsca.engine.compiled import kernel


@kernel("void(f8[:, ::1], i8[::1], i8[::1], f8[::1], f8[:, ::1])")
def route(
    Dt: np.ndarray, offsets: np.ndarray, flows: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """Add DS to `out`."""
    for time in range(out.shape[0]):
        load = out[time]
        for entry in range(offsets[time], offsets[time + 1]):
            column, value = Dt[flows[entry]], values[entry]
            for link in range(load.size):
                load[link] += value * column[link]


@kernel("void(f8[:, ::1], b1[:, ::1], i8[::1], i8[::1], f8[::1])")
def grams(
    Dt: np.ndarray, counted: np.ndarray, offsets: np.ndarray, flows: np.ndarray, out: np.ndarray
) -> None:
    """Write the Gram matrix of each bin's working set, one after another.

    Only the links marked in `counted` enter, or all if it has no rows.
    """
    links = np.empty(Dt.shape[1], np.uint32)
    base = 0
    for time in range(offsets.size - 1):
        size, n_links = offsets[time + 1] - offsets[time], 0
        for link in range(Dt.shape[1]):
            if counted.shape[0] == 0 or counted[time, link]:
                links[n_links] = link
                n_links += 1
        columns = np.empty((size, n_links))
        for i in range(size):
            column = Dt[flows[offsets[time] + i]]
            for k in range(n_links):
                columns[i, k] = column[links[k]]
        gram = np.dot(columns, columns.T) if size and n_links else np.zeros((size, size))
        for i in range(size):
            for j in range(size):
                out[base + i * size + j] = gram[i, j]
        base += size * size


@kernel("void(f8[:, ::1], i8[::1], i8[::1], f8[::1])")
def pick_grams(gram: np.ndarray, offsets: np.ndarray, flows: np.ndarray, out: np.ndarray) -> None:
    """As `grams` over all links, but picked out of DᵀD."""
    base = 0
    for time in range(offsets.size - 1):
        chosen = flows[offsets[time] : offsets[time + 1]]
        size = chosen.size
        small = out[base : base + size * size].reshape(size, size)
        for i in range(size):
            row = gram[chosen[i]]
            for j in range(i + 1):
                small[i, j] = row[np.uint64(chosen[j])]
        for i in range(size):
            for j in range(i + 1, size):
                small[i, j] = small[j, i]
        base += size * size
