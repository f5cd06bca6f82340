"""One pass of coordinate descent on a quadratic model plus the g⁺ of `framework.penalties.Norms`.

The model's gradient at y is `slope` + M(y − y₀), and `state` carries the second term. If M is a
Gram matrix, given as `dense`, the state is M(y − y₀) itself. If M = BᵀHB − ssᵀ/Σh is given by the
columns of B, the state is HB(y − y₀) followed by sᵀ(y − y₀), and `means` is s/Σh.
"""

import math

import numpy as np
from numpy import ndarray as Array

from distbsca.engine.compiled import inline, kernel
from distbsca.regression.kernels import COLUMNS, POINTERS, VALUES

_MODEL = f"boolean, {COLUMNS}, {VALUES}, {VALUES}, float64, {VALUES}, {VALUES}"
_POINT = "float64[::1], float64[::1]"


@inline
def _read(
    gram: bool, dense: Array, ptr: Array, rows: Array, data: Array, j: int, mean: float,
    state: Array,
) -> float:  # fmt: skip
    if gram:
        return float(state[j])
    total = 0.0
    if len(ptr):
        for p in range(np.uint64(ptr[j]), np.uint64(ptr[j + 1])):
            total += data[p] * state[rows[p]]
    else:
        for i in range(dense.shape[1]):
            total += dense[j, i] * state[i]
    return float(total - mean * state[len(state) - 1])


@inline
def _add(
    dense: Array, ptr: Array, rows: Array, data: Array, j: int, h: Array, amount: float,
    state: Array,
) -> None:  # fmt: skip
    """An empty h stands for ones."""
    if len(ptr) and len(h):
        for p in range(np.uint64(ptr[j]), np.uint64(ptr[j + 1])):
            state[rows[p]] += amount * data[p] * h[rows[p]]
    elif len(ptr):
        for p in range(np.uint64(ptr[j]), np.uint64(ptr[j + 1])):
            state[rows[p]] += amount * data[p]
    elif len(h):
        for i in range(dense.shape[1]):
            state[i] += amount * dense[j, i] * h[i]
    else:
        for i in range(dense.shape[1]):
            state[i] += amount * dense[j, i]


@inline
def _soft(value: float, threshold: float) -> float:
    return value - min(max(value, -threshold), threshold)


@kernel(f"float64({_MODEL}, {VALUES}, {VALUES}, {_POINT})")
def entries(
    gram: bool, dense: Array, ptr: Array, rows: Array, data: Array, at: Array, h: Array,
    means: Array, mass: float, slope: Array, diagonal: Array, l1: Array, ridge: Array,
    y: Array, state: Array,
) -> float:  # fmt: skip
    """Minimise in each entry in turn. Returns the longest move, in the norm of the diagonal."""
    longest = 0.0
    for k in range(len(y)):
        gradient = slope[k] + _read(gram, dense, ptr, rows, data, at[k], means[k], state)
        bend = diagonal[k] + ridge[k]
        new = _soft(diagonal[k] * y[k] - gradient, l1[k]) / bend
        change = new - y[k]
        if change != 0:
            _add(dense, ptr, rows, data, at[k], h, change, state)
            state[len(state) - 1] += change * means[k] * mass
            y[k] = new
            longest = max(longest, change * change * bend)
    return math.sqrt(longest)


@inline
def _shrink(pull: Array, bend: Array, stretch: float, radius: float) -> None:
    """In place, the group's proximal map in the metric stretch·bend, as in `Norms.prox`."""
    energy = 0.0
    for value in pull:
        energy += value * value
    r = 0.0 if radius > 0 else 1.0
    for _ in range(100 if energy > radius * radius > 0 else 0):
        total = slope = 0.0
        for i in range(len(pull)):
            below = stretch * bend[i] * r + radius
            term = (pull[i] / below) ** 2
            total += term
            slope += term * stretch * bend[i] / below
        change = total * (math.sqrt(total) - 1) / slope
        r += max(change, 0.0)
        if change <= 1e-14 * r:
            break
    for i in range(len(pull)):
        pull[i] *= r / (stretch * bend[i] * r + radius)


@kernel(f"float64({_MODEL}, {VALUES}, {POINTERS}, {VALUES}, float64[::1], {_POINT})")
def groups(
    gram: bool, dense: Array, ptr: Array, rows: Array, data: Array, at: Array, h: Array,
    means: Array, mass: float, slope: Array, diagonal: Array, l1: Array, starts: Array,
    radii: Array, stretch: Array, y: Array, state: Array,
) -> float:  # fmt: skip
    """A proximal step in each group. Its `stretch` grows until the step's metric bounds M."""
    longest, gradient, new = 0.0, np.empty(len(y)), np.empty(len(y))
    for g in range(len(radii)):
        first, last = starts[g], starts[g + 1]
        for _ in range(2):  # the second turn only follows a step that was too long
            for k in range(first, last):
                read = _read(gram, dense, ptr, rows, data, at[k], means[k], state)
                gradient[k] = slope[k] + read
                new[k] = _soft(stretch[g] * diagonal[k] * y[k] - gradient[k], l1[k])
            _shrink(new[first:last], diagonal[first:last], stretch[g], radii[g])
            length = bend = 0.0
            for k in range(first, last):
                change = new[k] - y[k]
                if change != 0:
                    _add(dense, ptr, rows, data, at[k], h, change, state)
                    state[len(state) - 1] += change * means[k] * mass
                    length += diagonal[k] * change * change
            if length == 0:
                break
            for k in range(first, last):
                read = _read(gram, dense, ptr, rows, data, at[k], means[k], state)
                bend += (new[k] - y[k]) * (slope[k] + read - gradient[k])
                y[k] = new[k]
            longest = max(longest, length * stretch[g] ** 2)
            if bend <= 1.5 * stretch[g] * length:
                break
            stretch[g] = min(bend / length, last - first)
    return math.sqrt(longest)
