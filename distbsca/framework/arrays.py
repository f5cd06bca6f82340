"""Arrays of any shape, real or complex, as points of a real vector space."""

import math
from typing import Any

import numpy as np

from distbsca.errors import InputError


def inner(first: Any, second: Any) -> float:
    return float(np.vdot(first, second).real)


def norm(array: Any) -> float:
    return math.sqrt(inner(array, array))


def squares(array: Any) -> Any:
    """The squared magnitude of each entry."""
    return array.real**2 + array.imag**2 if np.iscomplexobj(array) else np.square(array)


def flat(array: np.ndarray) -> np.ndarray:
    """As a vector of real numbers, which is how arrays travel and are saved."""
    return np.ascontiguousarray(array).reshape(-1).view(float)


def shaped(vector: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The inverse of `flat`."""
    return np.ascontiguousarray(vector).view(like.dtype).reshape(like.shape)


def noise(like: np.ndarray, seed: int = 0) -> np.ndarray:
    return shaped(np.random.default_rng(seed).standard_normal(flat(like).size), like)


def finite(name: str, value: Any, *, real: bool = True, least: float | None = None) -> np.ndarray:
    """A user's numbers as float64 or complex128."""
    try:
        array = np.asarray(value)
        array = array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None
    if array.dtype.kind not in ("biuf" if real else "biufc"):
        raise InputError(f"{name} must hold {'real ' * real}numbers, not {array.dtype}")
    array = array.astype(complex if array.dtype.kind == "c" else float)
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Every entry must be finite")
    if not np.isfinite(array).all():
        place = np.flatnonzero(~np.isfinite(array))[0]
        where = f" at position {place} (counted from 0)" if array.ndim else ""
        raise InputError(f"{name} has {array.flat[place]}{where}. Every entry must be finite")
    if least is not None and (array < least).any():
        raise InputError(f"{name} must be {least:g} or more, not {array.min():g}")
    return array
