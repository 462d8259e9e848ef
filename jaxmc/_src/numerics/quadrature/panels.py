"""What sixteen evaluations say about a density on one short interval, a panel.

The density is interpolated at Chebyshev-Lobatto nodes and integrated (Clenshaw and Curtis 1960).
As in Derflinger, Hörmann and Leydold (2010), the inverse of that integral is interpolated by a
polynomial of degree five, here through every third node and tested at the others.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.floats import float_before, spacing
from jaxmc._src.core.target import Target

DEGREE = 5  # the paper's choice for a u-error of 1e-10
_COSINES = -np.cos(np.pi * np.arange(3 * DEGREE + 1) / (3 * DEGREE))
_NODES = (1 + _COSINES) / 2  # on (0, 1)
# From values at the nodes to Chebyshev coefficients.
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_COSINES, 3 * DEGREE))
# From those values to the integrals up to each node.
_TO_INTEGRALS = chebyshev.chebval(_COSINES, chebyshev.chebint(_TO_SERIES, lbnd=-1)) / 2
# From the coefficients of s, ..., s^5 to the Bernstein coefficients of the derivative.
_TO_SLOPES = np.array(
    [
        [(k + 1) * math.comb(j, k) / math.comb(DEGREE - 1, k) for j in range(DEGREE)]
        for k in range(DEGREE)
    ]
)


class Panels(NamedTuple):
    """Intervals [a, b] and their measurements. Errors are absolute, in units of mass."""

    a: Array
    b: Array
    log_peak: Array  # the highest log-density seen
    log_mass: Array
    log_error: Array  # of the integral and its inverse, or the mass that a hidden peak could hold
    log_sum_error: Array  # the part of the error that adds up over panels
    log_resolution: Array  # the error that rounding alone would cause
    has_zero: Array  # whether the density was zero or unusable at a node
    has_nan: Array
    has_infinity: Array  # at more than one node
    has_step: Array  # whether nearly all the change in density lies between two nodes
    coefficients: Array  # of s, ..., s^5 in (x - a) / (b - a), where s is the share of the mass


def last_point(target: Target, a: Array, b: Array) -> Array:
    """The last float of each panel. If the density has a table, `b` starts the next entry."""
    return jnp.maximum(float_before(b), a) if target.fn.table_size else b


def measure(target: Target, a: Array, b: Array, *, invert: bool) -> Panels:
    """Measures each interval [a, b]. Without `invert`, only the integral's error counts.

    The density is evaluated at the nodes, relative to its highest value there. Its last three
    Chebyshev coefficients estimate the integral's error, and the inverse polynomial adds its own.
    If a concave peak could hide between two nodes, the mass that it might hold is the error
    instead, which is how the search climbs to a mode from its far tails.
    """
    info, width = jnp.finfo(a.dtype), b - a
    t = _NODES.astype(a.dtype)[None]
    last = last_point(target, a, b)
    x = jnp.minimum(a[:, None] + width[:, None] * t, last[:, None])
    x = jnp.where(x == 0, info.tiny, x)  # formulas such as sin(x) / x are NaN at exactly zero
    raw, noise = target.fn.map(x, target.fn.with_rounding)
    logs = jnp.where(raw < jnp.inf, raw, -jnp.inf)
    peak = logs.max(1)
    p = jnp.exp(logs - jnp.maximum(peak, info.min)[:, None])
    if target.fn.table_size:
        p = _at_exact_nodes(p, (x - a[:, None]) / width[:, None])

    sums = matmul(p, np.concatenate([_TO_INTEGRALS, _TO_SERIES[-3:].T], axis=1).astype(a.dtype))
    integrals, area = sums[:, :-3], jnp.maximum(sums[:, -4], info.eps)
    is_zero = logs == -jnp.inf
    if target.fn.table_size:  # a zero at a knot is a value like any other
        is_zero &= ((x > a[:, None]) & (x < last[:, None])) | jnp.isnan(raw)
    has_zero = is_zero.any(1)
    sum_error = jnp.where(has_zero, area, 0.25 * jnp.abs(sums[:, -3:]).sum(1))
    coefficients = jnp.zeros((a.size, 0), a.dtype)
    inverse_error = jnp.zeros_like(a)
    if invert:
        coefficients, inverse_error = _fit_inverse(integrals / area[:, None], p / area[:, None])

    noise = jnp.where(logs == peak[:, None], noise, 0).max(1)
    hidden = hidden_peak(logs, _NODES) - peak
    log_width = jnp.log(width)
    log_error = jnp.log(sum_error + area * inverse_error)
    log_error = jnp.where(hidden > 1 + 8 * noise, hidden, log_error)
    # No halving removes the error from the spacing of floats in x, or from rounding in the density.
    log_grid = (logs + jnp.log(spacing(x))).max(1) - math.log(4)
    log_noise = peak + log_width + jnp.log(area * jnp.minimum(noise / 2, 0.25))
    jump = jnp.abs(jnp.diff(p, axis=1)).max(1)
    return Panels(
        a=a,
        b=b,
        log_peak=peak,
        log_mass=peak + (log_width + jnp.log(area)),
        log_error=peak + log_width + log_error,
        log_sum_error=jnp.maximum(peak + log_width + jnp.log(sum_error), log_noise),
        log_resolution=jnp.maximum(log_grid, log_noise),
        has_zero=has_zero,
        has_nan=jnp.isnan(raw).any(1),
        has_infinity=(raw[:, 0] == jnp.inf) & (raw[:, -1] == jnp.inf),
        has_step=jump > jnp.maximum(0.9 * (1 - p.min(1)), 0.02),
        coefficients=coefficients,
    )


def _at_exact_nodes(p: Array, reached: Array) -> Array:
    """Moves values along the panel's chord, from the rounded nodes to the true ones.

    A table repeats the same rounding in panel after panel, so its effect would not average out.
    """
    slope = (p[:, -1:] - p[:, :1]) / reached[:, -1:]
    moved = p + slope * (_NODES.astype(p.dtype)[None] - reached)
    return jnp.where(reached[:, -1:] > 0.5, jnp.maximum(moved, 0), p)


def inverse_polynomial(coefficients: Array, s: Array) -> Array:
    """The position in a panel, from 0 to 1, below which lies the share `s` of its mass."""
    t = jnp.zeros_like(s)
    for k in reversed(range(DEGREE)):
        t = (t + coefficients[..., k]) * s
    return t


def _fit_inverse(s: Array, density: Array) -> tuple[Array, Array]:
    """Interpolates position against share of mass. Returns the error as a share of the mass."""
    t = _NODES.astype(s.dtype)[None]
    knots = [s[:, 3 * k] for k in range(DEGREE + 1)]
    # Newton's divided differences of t - s, which is small and so loses little to rounding.
    terms = [t[0, 3 * k] - knots[k] for k in range(DEGREE + 1)]
    for order in range(1, DEGREE + 1):
        for k in range(DEGREE, order - 1, -1):
            terms[k] = (terms[k] - terms[k - 1]) / (knots[k] - knots[k - order])
    for order in range(DEGREE - 1, 0, -1):
        for k in range(order, DEGREE):
            terms[k] -= knots[order] * terms[k + 1]
    coefficients = jnp.stack([terms[1] + 1, *terms[2:]], axis=1)

    is_increasing = jnp.all(matmul(coefficients, _TO_SLOPES.astype(s.dtype)) > 0.05, axis=1)
    linear = np.eye(DEGREE, dtype=s.dtype)[:1]
    coefficients = jnp.where(is_increasing[:, None], coefficients, linear)
    miss = jnp.abs(inverse_polynomial(coefficients[:, None, :], s) - t)
    return coefficients, jnp.where(is_increasing[:, None], 1.2 * miss * density, miss).max(1)


def hidden_peak(logs: Array, nodes: np.ndarray) -> Array:
    """The highest that a concave function with these values could rise between the nodes."""
    gaps = np.diff(nodes).astype(logs.dtype)[None]
    slopes = jnp.diff(logs, axis=1) / gaps
    from_left = logs[:, 1:-1] + slopes[:, :-1] * gaps[:, 1:]
    from_right = logs[:, 1:-1] - slopes[:, 1:] * gaps[:, :-1]
    bound = jnp.fmin(
        jnp.pad(from_left, ((0, 0), (1, 0)), constant_values=jnp.nan),
        jnp.pad(from_right, ((0, 0), (0, 1)), constant_values=jnp.nan),
    )
    return jnp.where(bound < jnp.inf, bound, -jnp.inf).max(1)
