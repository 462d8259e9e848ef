"""What a number on the host knows that JAX's copy of it may not: a mask, more digits, more range.

`arguments.as_array` refuses what would be silently changed. The functions here save a value where
float64 can, by centring, rescaling or taking a complement before it is rounded.
"""

from typing import TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

T = TypeVar("T")

_SMALL_LOG = 16  # float32 holds a logarithm of this size to a millionth
MOST_WEIGHTS = 2**29  # so that two guides for each can be indexed by an int32
_LARGE = 1e5  # beyond this, float32 loses hundredths
_MODERATE = 1e20  # float32 holds weights down to 1e-18 of a largest one this far from 1


def is_on_host(value: object) -> bool:
    """Whether `value` holds no JAX array, and so may be more precise than JAX's floats."""
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))


def size_without_copying(value: object) -> int:
    """The size of an array, which may be a view of far less memory. It is 0 for anything else."""
    size = getattr(value, "size", 0)
    return size if isinstance(size, int) else 0


def require_unmasked(name: str, value: object) -> None:
    """Refuses a masked array, whose hidden entries NumPy's conversions would expose."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(
            f"{name} has masked entries, and JAX has no masks. Fill them, with .filled(0) for "
            "weights or .filled(-np.inf) for logarithms, or drop them with .compressed()."
        )


def in_float64(value: object) -> np.ndarray | None:
    """Plain numbers on the host as float64, and anything else as `None`."""
    if size_without_copying(value) > MOST_WEIGHTS:  # too many to copy before they may be refused
        return None
    try:
        require_unmasked("", value)
        array = np.asarray(value) if value is not None and is_on_host(value) else None
    except (TypeError, ValueError):  # `as_array` will name what is wrong with it
        return None
    is_precise = array is not None and array.dtype in (np.float64, np.int64, np.uint64)
    return array.astype(np.float64) if is_precise and array.size else None  # type: ignore[union-attr]


def rounded(value: np.ndarray, dtype: DTypeLike | None) -> np.ndarray:
    """What XLA makes of float64 numbers in another type. It flushes subnormals to zero."""
    with np.errstate(over="ignore"):
        result = value.astype(dtype)
    return np.where(np.abs(result) < np.finfo(dtype).tiny, 0, result).astype(np.float64)


def leaves_range(value: np.ndarray, dtype: DTypeLike | None) -> np.ndarray:
    """Which numbers underflow to zero or overflow to infinity in this type."""
    result = rounded(value, dtype)
    return ((result == 0) & (value != 0)) | (np.isinf(result) & np.isfinite(value))


def less_largest(logs: T) -> tuple[T | np.ndarray, np.ndarray | float]:
    """Logarithms less each row's largest, and that offset, if on the host and far from zero.

    Subtracting before they are rounded to float32 keeps the ratios that they stand for. Anything
    else is returned as it is, with an offset of zero.
    """
    values = in_float64(logs)
    if values is None or not values.ndim:
        return logs, 0.0
    largest = values.max(-1)
    if _SMALL_LOG < np.abs(largest).max() < np.inf:
        return values - largest[..., None], largest
    return logs, 0.0


def over_largest(weights: T, rank: int = 1) -> tuple[T | np.ndarray, np.ndarray | float]:
    """`less_largest` for tables of weights of this rank. The offset is the divisor's logarithm."""
    is_narrow = isinstance(weights, np.ndarray) and weights.dtype == np.float32  # with subnormals
    is_narrow &= size_without_copying(weights) <= MOST_WEIGHTS
    values = in_float64(weights.astype(float) if is_narrow else weights)  # type: ignore[attr-defined]
    if values is None or values.ndim < rank:
        return weights, 0.0
    axes = tuple(range(-rank, 0))
    largest = values.max(axes, keepdims=True)
    is_extreme = (largest > _MODERATE) | (largest < 1 / _MODERATE)
    is_extreme &= (largest > 0) & (largest < np.inf)
    if not is_extreme.any():
        return weights, 0.0
    divisor = np.where(is_extreme, largest, 1)
    return (values / divisor).astype(np.float32 if is_narrow else float), np.log(
        divisor.squeeze(axes)
    )


def displacement(place: object, dtype: DTypeLike | None) -> np.ndarray | None:
    """How far rounding moves large numbers on the host, such as dates, if it moves any."""
    value = in_float64(place)
    if value is None or not np.any(is_large := (np.abs(value) > _LARGE) & np.isfinite(value)):
        return None
    value = np.where(is_large, value, 0)
    moved = np.abs(rounded(value, dtype) - value)
    return moved if moved.any() else None


def lost_complement(p: object, dtype: DTypeLike | None) -> np.ndarray | None:
    """What must be added to 1 - p, once p is rounded, if that rounding spoils it."""
    value = in_float64(p)
    if value is None:
        return None
    lost = np.where((value > 0.5) & (value < 1), rounded(value, dtype) - value, 0)
    return lost if np.any(np.abs(lost) > 8 * np.finfo(dtype).eps * np.abs(1 - value)) else None


def what_rounding_lost(dtype: DTypeLike | None, **arguments: object) -> str:
    """Says which arguments left the type's range, or became equal, or else nothing."""
    converted = {name: in_float64(value) for name, value in arguments.items()}
    values = {name: value for name, value in converted.items() if value is not None}
    for name, value in values.items():
        if (is_lost := leaves_range(value, dtype)).any():
            return f"{name} holds {value[is_lost][0]:g}, beyond the range of {np.dtype(dtype)}"
    if "low" in values and "high" in values:
        low, high = np.broadcast_arrays(values["low"], values["high"])
        if np.any((low != high) & (rounded(low, dtype) == rounded(high, dtype))):
            return f"low and high differ, but are the same number in {np.dtype(dtype)}"
    return ""
