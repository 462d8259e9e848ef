"""Warns of terms whose tail is too heavy for a standard error to mean anything.

A tail P(|X| > x) ~ x^(-1/k) has no variance from k = 1/2 on, and no mean from k = 1. The index is
estimated from some of the terms, by the moments of their logarithms (Dekkers, Einmahl and de Haan
1989). That is a few lines on the host, so a call compiles nothing for it.
"""

import math

import numpy as np

from jaxmc._src.base.status import warn
from jaxmc._src.estimators.pareto import WORST_K, tail_length

NUM_JUDGED = 2**15  # terms, which give k to within 0.06
_FEWEST = 20  # terms in a tail, with fewer of which its index is noise
# The largest term's share of all the squares. In a tail with k above 0.7 it is hardly ever less.
_DOMINANT = 0.05
# If the logarithms of so many of the largest are this close, they are a rare event of one size. A
# tail with k = 0.7 does that once in 5000 times.
_NUM_TOP, _LEVEL = 8, 0.25


def _tail_index(distances: np.ndarray, count: int) -> float:
    """From the `count` largest of some positive numbers. It is -inf if they level off."""
    cutoff, *tail = np.log(np.partition(distances, -count - 1)[-count - 1 :])
    excess = np.sort(tail) - cutoff
    if not excess[-1] - excess[-_NUM_TOP] > _LEVEL:
        return -math.inf
    return float(excess.mean() + 1 - np.mean(excess**2) / (2 * excess.var()))


def warn_of_heavy_tail(terms: np.ndarray) -> None:
    """Looks at the column of `terms` in which one row stands out the most."""
    if len(terms) < _FEWEST or not terms.size:
        return
    sizes = np.abs(terms - terms.mean(0, dtype=float))
    squares = ((sizes / np.maximum(sizes.max(0), np.finfo(float).tiny)) ** 2).sum(0)
    squares[squares == 0] = np.inf
    if not 1 / squares.min() > _DOMINANT:
        return
    column = terms[:, squares.argmin()].astype(float)
    distances = np.abs(column - np.median(column))
    distances = distances[distances > 0]  # a payoff that is mostly zero is judged by the rest
    count = tail_length(distances.size)
    if count < _FEWEST:
        return
    k = _tail_index(distances, count)
    # It must be clear that there is no variance, even in the worst of many columns.
    margin = (2 + math.sqrt(2 * math.log(terms.shape[1]))) * math.sqrt((1 + 0.5**2) / count)
    if k > max(WORST_K, 0.5 + margin):
        warn(
            f"The function's values have too heavy a tail for an error bar: Pareto k is {k:.2f} "
            f"(above {WORST_K}). The standard error may be far too small, and from k = 1 on there "
            "is no mean at all. Average a bounded function, or draw the large values more often "
            "with jaxmc.importance."
        )
