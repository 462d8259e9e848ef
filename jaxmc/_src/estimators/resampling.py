"""Resampling: indices whose expected counts are proportional to the weights.

Lay the weights end to end on a line of length n. Systematic resampling takes the points
u, u + 1, ..., stratified resampling one uniform point in each unit, and multinomial resampling n
independent points. Residual resampling keeps the whole units and draws the rest multinomially.
The line is measured in exact fixed point, so float32 weights give unbiased counts.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.arguments import ArrayLike, as_count, as_tree, require_choice
from jaxmc._src.base.host import less_largest
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.status import Outcome, Status, fail_if, mask_failed
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import indices, take
from jaxmc._src.core.info import Info, info_of
from jaxmc._src.core.random import Stream, as_key
from jaxmc._src.numerics.fixed_point import Fixed, apportion, running_sum
from jaxmc._src.simulators.reports import report_step
from jaxmc._src.tables.categorical import as_weights
from jaxmc._src.tables.draws import GuideTable
from jaxmc._src.tracing.derivatives import refuse_gradient
from jaxmc._src.tracing.origin import without_jumps


def validate_log_weights(log_weights: Array) -> Outcome:
    """Fails unless the log-weights describe a distribution."""
    return fail_if(
        ~(log_weights < jnp.inf),
        Status.NAN_DENSITY,
        "a log-weight is NaN or +inf. Use -inf for a zero weight, and check that the log-density "
        "is defined wherever the proposal draws.",
    ).then(
        fail_if(
            jnp.all(log_weights == -jnp.inf),
            Status.NO_MASS,
            "every weight is zero. Move the proposal over the target's mass, or draw more.",
        )
    )


def owners(ends: Array, size: int) -> Array:
    """For each of `size` slots, the item that owns it, given where each item's slots end."""
    marks = jnp.zeros(size + 1, jnp.int32).at[jnp.minimum(ends, size).astype(jnp.int32)].add(1)
    return running_sum(marks[:size])


def _with_replacement(stream: Stream, weights: Array, size: int, method: str) -> Array:
    if method == "multinomial":
        return GuideTable.build(weights).draw(stream, size)
    mass = apportion(weights, size)
    if method == "residual":
        # A count that rounding left just short of a whole number is that whole number.
        rounding = Fixed.of(jnp.minimum(mass.to_float(weights.dtype) * 2.0**-22, 2.0**-10))
        whole = mass.plus(rounding).whole
        rest = jnp.where(whole > mass.whole, 0, mass.fraction.astype(weights.dtype) * 2.0**-32)
        ends = running_sum(whole)
        drawn = GuideTable.build(jnp.where(jnp.any(rest > 0), rest, weights)).draw(stream, size)
        return jnp.where(indices((size,)) < ends[-1].astype(jnp.int32), owners(ends, size), drawn)
    sums = mass.cumsum()
    unit = sums.whole if method == "stratified" else jnp.zeros((), jnp.uint32)
    has_point = stream.bits(unit, 1)[0].high < sums.fraction
    last = jnp.where(weights > 0, indices(weights.shape), 0).max()
    return jnp.minimum(owners(sums.whole + has_point.astype(jnp.uint32), size), last)


def draw_indices(
    stream: Stream, live: Array, size: int, method: str, replace: bool
) -> tuple[Array, Outcome]:
    """Resampled indices, which are in range even on failure, and the outcome."""
    log_weights = lax.stop_gradient(live)
    outcome = validate_log_weights(log_weights)
    shifted = jnp.where(outcome.is_ok, log_weights - log_weights.max(), 0)
    if size == 0:
        return jnp.zeros(0, jnp.int32), outcome
    if replace:
        index = _with_replacement(stream, jnp.exp(shifted), size, method)
    else:  # the first arrivals of exponential clocks, each running at its weight
        wait = -jnp.log1p(-stream.draw(shifted.shape).uniform(shifted.dtype))
        index = lax.top_k(shifted - jnp.log(wait), size)[1]
        message = "without replacement, only the {value} items of positive weight can be drawn."
        num_positive = jnp.sum(log_weights > -jnp.inf)
        outcome = outcome.then(
            fail_if(num_positive < size, Status.INVALID_PARAMETER, message, value=num_positive)
        )
    message = (
        "Resampled indices have no gradient in the weights. In a particle filter, use "
        "jaxmc.resample_particles, and carry on the log-weights that it returns. Otherwise "
        "differentiate a weighted estimate."
    )
    return refuse_gradient(index, live, message), outcome


def as_resample_size(num_samples: int, num_items: int, method: str, replace: bool) -> int:
    """Checks the arguments that every resampler takes."""
    require_choice("method", method, "systematic", "multinomial", "stratified", "residual")
    size = as_count("num_samples", num_samples, minimum=0, maximum=2**30)
    if not replace and size > num_items:
        raise ValueError(f"num_samples is {size}, but replace=False allows at most {num_items}.")
    return size


@compiled("size", "method", "replace")
def _resample(
    key: Array, log_weights: Array, size: int, method: str, replace: bool
) -> tuple[Array, Info]:
    index, outcome = draw_indices(Stream.of(key), log_weights, size, method, replace)
    return mask_failed(index, outcome.is_ok), info_of(outcome, size)


@entry_point
def resample(
    key: Array,
    log_weights: ArrayLike,
    num_samples: int,
    *,
    method: str = "systematic",
    replace: bool = True,
) -> Array:
    """Indices drawn in proportion to `exp(log_weights)`. Under a trace, a failure gives -1.

    Args:
        key: a PRNG key.
        log_weights: a vector of log-weights, up to a constant.
        num_samples: how many indices to return.
        method: "systematic", "stratified" and "residual" have less variance than "multinomial",
            but their indices are neither independent nor in random order.
        replace: if false, each index is drawn in turn from those not yet drawn, whatever the
            method. The counts are then not proportional to the weights.

    Examples:
        >>> print(jaxmc.resample(key, jnp.log(jnp.array([0.5, 0.25, 0.25])), 4))
        [0 0 1 2]
    """
    key = as_key(key)
    values = as_weights("log_weights", less_largest(log_weights)[0])
    size = as_resample_size(num_samples, values.size, method, replace)
    index, info = _resample(key, values, size, method, replace)
    report_step(key, info)
    return index


@compiled("method")
def _resample_particles(
    key: Array, particles: PyTree, log_weights: Array, method: str
) -> tuple[tuple[PyTree, Array], Info]:
    size = len(log_weights)
    index, outcome = draw_indices(
        Stream.of(key), lax.stop_gradient(log_weights), size, method, True
    )
    chosen = take(jax.nn.log_softmax(log_weights), index)
    resampled = take(particles, index), chosen - lax.stop_gradient(chosen)
    return mask_failed(resampled, outcome.is_ok), info_of(outcome, size)


@entry_point
@without_jumps
def resample_particles(
    key: Array, particles: PyTree, log_weights: ArrayLike, *, method: str = "systematic"
) -> tuple[PyTree, Array]:
    """Resamples the particles of a filter, and keeps its gradient (Scibior and Wood 2021).

    The new log-weights are zero in value, but each has the gradient of its particle's normalised
    log-weight. They must be carried on: add the next step's log-likelihoods to them. The filter's
    gradient is then consistent, with a bias that falls as 1 / particles. Without them it is wrong.

    Args:
        key: a PRNG key.
        particles: a pytree of arrays, whose first axis runs over the particles.
        log_weights: one for each particle, up to a constant.
        method: as for `resample`.

    Returns:
        As many particles again, and their log-weights. Under a trace, a failure gives NaN.

    Notes:
        For a discrete move, draw `x` from `jax.lax.stop_gradient(law)`. With `score` for
        `law.log_prob(x)`, add `score - jax.lax.stop_gradient(score)` to the log-weights. Or make
        the whole filter a `simulator`, which is right too, but noisier.

    Examples:
        >>> x, log_weights = jnp.arange(4.0), jnp.log(jnp.array([0.5, 0.0, 0.25, 0.25]))
        >>> print(*jaxmc.resample_particles(key, x, log_weights))
        [0. 0. 2. 3.] [0. 0. 0. 0.]
    """
    key, particles = as_key(key), as_tree("particles", particles)
    values = as_weights("log_weights", less_largest(log_weights)[0])
    as_resample_size(values.size, values.size, method, True)
    shapes = [leaf.shape for leaf in jax.tree.leaves(particles)]
    if any(shape[:1] != values.shape for shape in shapes):
        raise ValueError(
            f"particles must have a first axis of {values.size}, one for each log-weight, but "
            f"their shapes are {shapes}."
        )
    resampled, info = _resample_particles(key, particles, values, method)
    report_step(key, info)
    return resampled
