"""The extrapolated target of a sparse S."""

import numpy as np

from distbsca.engine.compiled import kernel

_S = "i8[::1], i8[::1], f8[::1]"


@kernel(f"f8[::1]({_S}, {_S})")
def values_at(
    offsets: np.ndarray,
    flows: np.ndarray,
    values: np.ndarray,
    old_offsets: np.ndarray,
    old_flows: np.ndarray,
    old_values: np.ndarray,
) -> np.ndarray:
    """The old matrix's entries at the nonzeros of the first. Both have sorted indices."""
    result = np.zeros(values.size)
    for time in range(offsets.size - 1):
        old, end = old_offsets[time], old_offsets[time + 1]
        for entry in range(offsets[time], offsets[time + 1]):
            while old < end and old_flows[old] < flows[entry]:
                old += 1
            if old < end and old_flows[old] == flows[entry]:
                result[entry] = old_values[old]
    return result
