"""Any probability mass function on the integers, by inversion of a table of its heavy part."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import (
    ArrayLike,
    Support,
    as_count,
    as_tolerance,
    as_tree,
    float_dtype,
)
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status
from jaxmc._src.base.struct import Shape
from jaxmc._src.base.trees import indices, scalar, select, take
from jaxmc._src.core.info import Info
from jaxmc._src.core.knots import STRIDES, Knots
from jaxmc._src.core.precision import NUM_PROBES, Noise, checked_for_rounding
from jaxmc._src.core.random import Stream
from jaxmc._src.core.seal import sealed
from jaxmc._src.core.target import Target, TargetSampler, support_ends
from jaxmc._src.core.weights import evenly_by_weight
from jaxmc._src.numerics.quadrature.moments import weighted_moments
from jaxmc._src.numerics.quadrature.partition import as_hints, default_tolerance
from jaxmc._src.samplers.inversion.integer_search import BLOCK, find_blocks, integer_range
from jaxmc._src.tables.categorical import Categorical, build_categorical
from jaxmc._src.tracing.capture import capture_on_integers, in_log_space
from jaxmc._src.tracing.origin import without_jumps


class Discrete(TargetSampler):
    """The sampler that `discrete` builds."""

    starts: Array  # of the blocks of integers in the table
    table: Categorical
    missing_mass: Array

    @property
    def log_normalizer(self) -> Array:
        """The log of the sum of `exp(logpmf_fn)`."""
        return self.table.log_normalizer

    @property
    def float_type(self) -> np.dtype:
        return self.target.dtype

    def _integer(self, index: Array) -> Array:
        return take(self.starts, index // BLOCK) + index % BLOCK

    def draw(self, stream: Stream, shape: Shape) -> tuple[Array, Info]:
        index, info = self.table.draw(stream, shape)
        return self._integer(index), info

    def unnormalized_log_density(self, x: Array) -> Array:
        k = self.target.as_points(x)
        return jnp.where(k == as_tree("x", x), self.target.map(k), -jnp.inf)

    def log_density(self, x: Array) -> Array:
        return self.unnormalized_log_density(x) - self.log_normalizer

    def tail(self, x: Array, is_upper: bool) -> Array:
        block = jnp.maximum(jnp.searchsorted(self.starts, x, side="right") - 1, 0)
        offset = jnp.minimum(jnp.floor(x) - self.starts[block], BLOCK - 1)
        return self.table.tail(block * BLOCK + offset, is_upper)

    def quantile(self, p: Array, is_upper: Array) -> Array:
        return self._integer(self.table.quantile(p, is_upper))

    def moments(self) -> tuple[Array, Array]:
        k = self._integer(indices(self.table.values.shape)).astype(self.float_type)
        return weighted_moments(k, self.table.probabilities, self.support)

    def compute_entropy(self) -> Array:
        return self.table.compute_entropy()

    def find_knots(self) -> Knots:
        """Every integer of the table is summed, since the masses may be rough."""
        offsets = np.arange(-STRIDES, BLOCK + 2 * STRIDES, STRIDES)
        return Knots.of((self.starts[:, None] + offsets[None]).ravel(), self.support)

    def restricted(self, low: Array, high: Array, outcome: Outcome) -> "Discrete | None":
        if low.ndim or high.ndim:
            return None
        heavy = evenly_by_weight(lax.stop_gradient(self.table.probabilities), NUM_PROBES)
        goal = jnp.maximum(2 * self.missing_mass, default_tolerance(self.float_type))
        hints = self._integer(heavy).astype(self.float_type)
        sampler, _ = _build(self.target.within(low, high), hints, goal, self.starts.size)
        return sampler._replace(outcome=outcome.then(sampler.outcome))

    def _highlights(self) -> dict[str, Any]:
        return {"missing_mass": self.missing_mass}


@compiled("num_blocks")
def _build(
    target: Target, hints: Array, tolerance: Array, num_blocks: int
) -> tuple[Discrete, Array]:
    fixed = lax.stop_gradient(target)
    starts, missing, outcome = find_blocks(fixed, hints, tolerance, num_blocks)
    k = (starts[:, None] + np.arange(BLOCK)[None]).ravel()
    logits = fixed.map(k)
    # Evaluate again only where there is mass, so that no NaN reaches a gradient.
    has_mass = (k <= integer_range(fixed)[1]) & jnp.isfinite(logits)
    safe = jnp.where(has_mass, k, k[jnp.argmax(has_mass)])
    table = build_categorical(jnp.where(has_mass, target.fn.map(safe), -jnp.inf), True, "inversion")
    noise = Noise.at(
        fixed.fn, safe[evenly_by_weight(lax.stop_gradient(table.probabilities), NUM_PROBES)]
    )
    # Noise spreads or gathers the mass, so it comes before any complaint about the table's size.
    is_secondary = (outcome.status == Status.TOLERANCE_NOT_MET) & (missing < 1)
    outcome = select(is_secondary, noise.outcome, Outcome.ok()).then(outcome, noise.outcome)
    return Discrete(outcome, target, starts, table, missing), noise.effect


@entry_point
@without_jumps
def discrete(
    logpmf_fn: Callable[[Array], ArrayLike],
    support: Support = (0, np.inf),
    *,
    hints: ArrayLike = (),
    tolerance: float | None = None,
    capacity: int | None = None,
    dtype: DTypeLike | None = None,
) -> Discrete:
    """A sampler for any probability mass function on the integers, wherever its mass lies.

    It tabulates the blocks of 64 integers that hold the most mass. If more than `tolerance` is
    left outside them, the status is `TOLERANCE_NOT_MET`. The search reaches 2^24 in float32 and
    2^48 in float64. A finite support that fits the table is evaluated at every point. On a
    larger one, the search can miss a narrow, isolated mode.

    Args:
        logpmf_fn: the log-probability of one integer, up to a constant. It is given a float,
            unless it needs an integer to index with.
        support: `(low, high)`, with both ends included. Either may be infinite or `None`.
        hints: integers at or near narrow modes.
        tolerance: the most probability to leave out: by default 1e-10 in float64 and 1e-6 in
            float32.
        capacity: the most integers to tabulate: by default 2^17, or the size of the support.
        dtype: the float type of the probabilities.

    Returns:
        A sampler with `log_prob`, `cdf`, `icdf`, `log_normalizer` and `missing_mass`.

    Examples:
        >>> zipf = jaxmc.discrete(lambda k: -3 * jnp.log(k), support=(1, None))
        >>> print(f"{jnp.exp(zipf.log_prob(1)):.4f}")
        0.8319
    """
    dtype = float_dtype(dtype)
    fn = in_log_space(capture_on_integers("logpmf_fn", logpmf_fn, dtype))
    with jax.ensure_compile_time_eval():  # so that a fixed support is known under a trace
        target = Target(fn, *support_ends(support, scalar(float_dtype())), True)
    goal = default_tolerance(dtype) if tolerance is None else as_tolerance("tolerance", tolerance)
    if capacity is None:
        capacity = max(2**17, fn.table_size)
        ends = jax.tree.leaves(support)
        if len(ends) == 2 and all(isinstance(end, int | np.integer) for end in ends):
            capacity = max(min(capacity, int(ends[1]) - int(ends[0]) + 1), 1)
    num_blocks = -(-as_count("capacity", capacity, maximum=2**26) // BLOCK)
    sampler, noise = _build(target, as_hints("hints", hints, target), dtype.type(goal), num_blocks)
    return sealed(checked_for_rounding(sampler._replace(target=target), noise))
