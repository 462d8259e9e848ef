"""A triangular map that straightens curved ridges and funnels (Parno and Marzouk 2018).

A few coordinates are chosen as parents, in order. Every coordinate's location and log-scale are
quadratics in the parents before it, and the map removes both: z = (y - location) / scale. That is
exact for a banana and for a funnel, and since the quadratics carry on past the draws that they were
fitted to, it follows a ridge further out than a mixture could. Points are columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend import control
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.storage import storable
from jaxmc._src.base.trees import indices

_MOST_PARENTS = 5  # models have few hyperparameters, and the fit's cost grows with their square
_NUM_SWEEPS = 3  # location and scale are fitted in turn; a funnel's neck is centred after three
_REACH = 6.0  # in standard deviations: a parent further out is held there, unless draws were too
_LARGEST_LOG_SCALE = 30.0  # keeps the square of a scale within float32
_RIDGE = 1e-5  # relative to the Gram matrix's diagonal, against float32's rounding
# A feature must explain this share of the residual variance, some eight standard errors. Any other
# is dropped, since its noise would be squared in the tails.
_LEAST_GAIN = 0.01


@storable
class Triangular(NamedTuple):
    """The map y -> z. Its features are 1, each standardised parent, and their squares.

    Attributes:
        parents: the coordinates that others depend on, in order.
        center, spread: what standardises each of them.
        reach: how far each may go, in spreads.
        location, log_scale: for every coordinate, its coefficients on the features.
    """

    parents: Array
    center: Array
    spread: Array
    reach: Array
    location: Array
    log_scale: Array

    @staticmethod
    def identity(size: int, dtype: np.dtype) -> "Triangular":
        """The map that changes nothing."""
        count = min(size - 1, _MOST_PARENTS)
        ones, zeros = jnp.ones((count, 1), dtype), jnp.zeros((size, 1 + 2 * count), dtype)
        return Triangular(indices((count,)), 0 * ones, ones, ones, zeros, zeros)

    def forward(self, y: Array) -> tuple[Array, Array]:
        """z, and the log-determinant of dz/dy."""
        location, log_scale = self._given(y[self.parents], self.location, self.log_scale)
        return (y - location) * jnp.exp(-log_scale), -log_scale.sum(0)

    def inverse(self, z: Array) -> Array:
        """y. The parents are found first, one after another."""
        rows = z[self.parents], self.location[self.parents], self.log_scale[self.parents]

        def settle(number: Array, parents: Array) -> Array:
            own, *coefficients = (row[number][None] for row in rows)
            location, log_scale = self._given(parents, *coefficients)
            return parents.at[number].set((location + jnp.exp(log_scale) * own)[0])

        parents = control.repeat(self.parents.size, settle, rows[0])
        location, log_scale = self._given(parents, self.location, self.log_scale)
        return location + jnp.exp(log_scale) * z

    def _features(self, parents: Array) -> Array:
        u = jnp.clip((parents - self.center) / self.spread, -self.reach, self.reach)
        return jnp.concatenate([jnp.ones((1, u.shape[1]), u.dtype), u, u * u - 1])

    def _given(self, parents: Array, location: Array, log_scale: Array) -> tuple[Array, Array]:
        both = matmul(jnp.concatenate([location, log_scale]), self._features(parents))
        first, second = jnp.split(both, 2)
        return first, jnp.clip(second, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)


def _standardized(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Rows with a weighted mean of 0 and variance of 1, and the mean and deviation removed."""
    center = matmul(values, weights)[:, None]
    spread = jnp.sqrt(matmul((values - center) ** 2, weights))[:, None]
    spread = jnp.maximum(spread, jnp.finfo(values.dtype).tiny ** 0.5)
    return (values - center) / spread, center, spread


def _log_size(residuals: Array) -> Array:
    """Its mean is 0 for standard normal residuals. The floor tames the logarithm's pole."""
    return jnp.log(residuals**2 + 1e-3) / 2 + 0.596


def _choose_parents(u: Array, weights: Array, count: int) -> Array:
    """The coordinates that explain most of the others' curvature and scale, causes first."""
    size = len(u)
    quadratic = u * u - u * matmul(u**3, weights)[:, None]  # the square, less its linear part
    rows = _standardized(jnp.concatenate([u, quadratic, _log_size(u)]), weights)[0]
    explained = matmul(rows[: 2 * size] * weights[None], rows.T) ** 2
    linear, nonlinear = explained[:size, :size], explained[size:, :size]
    unexplained = jnp.maximum(1 - linear - nonlinear, 1e-4) / jnp.maximum(1 - linear, 1e-4)
    gain = -jnp.log(unexplained) - 2 * jnp.log1p(-0.99 * explained[:size, 2 * size :])
    gain = jnp.where(jnp.eye(size, dtype=bool), 0, gain)  # from each row's coordinate to a column's
    chosen = lax.top_k(gain.sum(1).astype(jnp.float32), count)[1]
    return chosen[jnp.argsort((gain.sum(0) - gain.sum(1))[chosen])]


class _Regression(NamedTuple):
    coefficients: Array
    is_used: Array


def _regress(gram: Array, moments: Array, is_allowed: Array) -> Array:
    """Least squares from the normal equations, on the allowed features that explain something."""

    def solve(_: Array, state: _Regression) -> _Regression:
        units = jnp.where(state.is_used, lax.rsqrt(jnp.maximum(jnp.diagonal(gram), 1e-30)), 0)
        identity = jnp.eye(units.size, dtype=gram.dtype)
        factor = jnp.linalg.cholesky(gram * units[:, None] * units[None] + _RIDGE * identity)
        inverse = jax.scipy.linalg.cho_solve((factor, True), identity)
        scaled = matmul(inverse, units * moments)
        is_telling = scaled**2 > _LEAST_GAIN * jnp.diagonal(inverse)
        return _Regression(jnp.nan_to_num(units * scaled), is_telling.at[0].set(True))

    # The first pass finds the features that matter, and the second fits those alone. As a loop,
    # the solver is compiled once.
    return control.repeat(2, solve, _Regression(0 * moments, is_allowed)).coefficients


def fit_triangular(y: Array, weights: Array) -> Triangular:
    """Fits the map to weighted points by iterated least squares. The weights sum to 1."""
    blank = Triangular.identity(len(y), y.dtype)
    count = blank.parents.size
    u, center, spread = _standardized(y, weights)
    parents = _choose_parents(u, weights, count)
    matters = weights > 0.01 / weights.size
    reach = jnp.maximum(1.5 * jnp.where(matters[None], jnp.abs(u[parents]), 0).max(1), _REACH)
    blank = Triangular(parents, center[parents], spread[parents], reach[:, None], *blank[4:])
    features = blank._features(y[parents])
    products = (features[:, None] * features[None]).reshape(-1, weights.size)
    rank = jnp.full(len(y), count).at[parents].set(np.arange(count))
    is_allowed = np.append(-1, np.tile(np.arange(count), 2))[None] < rank[:, None]

    def solve(values: Array, weights: Array) -> Array:
        grams = matmul(weights, products.T).reshape(-1, len(features), len(features))
        moments = matmul(weights * values, features.T)
        grams = jnp.broadcast_to(grams, (len(y), *grams.shape[1:]))
        return jax.vmap(_regress)(grams, moments, jnp.asarray(is_allowed))

    def sweep(_: Array, fit: Triangular) -> Triangular:
        _, log_scale = fit._given(y[parents], fit.location, fit.log_scale)
        precision = jnp.exp(-2 * jnp.maximum(log_scale, -_LARGEST_LOG_SCALE / 2))
        location = solve(u, weights[None] * precision)
        residuals = (u - matmul(location, features)) * jnp.exp(-log_scale)
        return fit._replace(
            location=location, log_scale=solve(log_scale + _log_size(residuals), weights[None])
        )

    fit = control.repeat(_NUM_SWEEPS, sweep, blank)
    return fit._replace(
        location=(fit.location * spread).at[:, :1].add(center),
        log_scale=fit.log_scale.at[:, :1].add(jnp.log(spread)),
    )
