"""The Kullback-Leibler divergence. Combinators are taken apart until a formula applies."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.adapters.foreign import sampler_argument
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.settings import entry_point
from jaxmc._src.base.trees import holds_floats, sum_last
from jaxmc._src.combinators.independent import Independent, independent, sum_aligned
from jaxmc._src.combinators.sharded import Sharded
from jaxmc._src.combinators.transform import Transformed
from jaxmc._src.core.entropy import is_on_the_line
from jaxmc._src.core.evaluating import resolved
from jaxmc._src.core.members import MissingMemberError, if_gradient_is_declared
from jaxmc._src.core.sampler import Sampler, has_density
from jaxmc._src.core.screening import Screened
from jaxmc._src.distributions.elementary import Normal
from jaxmc._src.distributions.multivariate import MultivariateNormal
from jaxmc._src.numerics.quadrature.divergence import divergence_on_the_line
from jaxmc._src.tracing.origin import without_jumps


@compiled()
def _of_whole_laws(p: Sampler, q: Sampler) -> Array:
    first, second = Screened.of(p), Screened.of(q)
    p, q = first.sampler, second.sampler
    value = p.compute_divergence(q) if p.event_shape == q.event_shape else None
    if value is None:
        if not all(is_on_the_line(law) and has_density(law) for law in (p, q)):
            raise MissingMemberError(
                f"kl_divergence has no formula for {type(p).__name__} and {type(q).__name__}, and "
                "it integrates only laws on the line that have log_prob. Estimate it by "
                "jaxmc.expectation(key, lambda x: p.log_prob(x) - q.log_prob(x), p, num_samples)."
            )
        if holds_floats(p.event) != holds_floats(q.event):  # neither has mass where the other has
            value = jnp.full((), jnp.inf, p.float_type)
        else:
            value = divergence_on_the_line(p, q)
    value = jnp.broadcast_to(value, jnp.broadcast_shapes(p.batch_shape, q.batch_shape))
    value = if_gradient_is_declared(q, if_gradient_is_declared(p, value))
    return second.masked(first.masked(value))


def _unjoined(law: Sampler) -> Sampler:
    """The law with as many axes in its batch as it can have."""
    if isinstance(law, Sharded):
        return _unjoined(law.base)
    is_joined = isinstance(law, Independent) and isinstance(law.laws, Sampler)
    return _unjoined(law.parts[0]) if is_joined else law  # type: ignore[attr-defined]


def _have_one_map(p: Transformed, q: Transformed) -> bool:
    """Whether both apply one invertible function, which leaves a divergence as it is."""
    (own, structure), (other, other_structure) = (
        jax.tree.flatten(law.forward_fn) for law in (p, q)
    )

    def is_same(a: Array, b: Array) -> bool:
        is_traced = isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer)
        return a is b or (not is_traced and np.array_equal(a, b))

    is_invertible = p.inverse_fn is not None and q.inverse_fn is not None
    is_alike = len({structure, other_structure}) == 1 and p.is_elementwise == q.is_elementwise
    return is_invertible and is_alike and all(map(is_same, own, other))


def _as_vectors(law: Sampler, other: Sampler) -> Sampler:
    """A batch of normals as a multivariate one, if that is what it is compared with."""
    if type(law) is not Normal or not isinstance(other, MultivariateNormal):
        return law
    loc, scale = jnp.broadcast_arrays(law.loc, law.scale)
    identity = jnp.broadcast_to(jnp.eye(loc.shape[-1], dtype=bool), loc.shape + loc.shape[-1:])
    return MultivariateNormal(loc, scale_tril=jnp.where(identity, scale[..., None], 0))


def _divergence(p: Sampler, q: Sampler) -> Array:
    first, second = _unjoined(p), _unjoined(q)
    first, second = _as_vectors(first, second), _as_vectors(second, first)
    num_joined = len(first.batch_shape) - len(p.batch_shape)
    if isinstance(first, Independent) and isinstance(second, Independent):
        pairs = zip(first.parts, second.parts, strict=True)
        sizes = first.num_axes, second.num_axes
        value = sum_aligned([_divergence(*map(independent, pair, sizes)) for pair in pairs])
    elif (
        isinstance(first, Transformed)
        and isinstance(second, Transformed)
        and (first.base.event_shape == second.base.event_shape and _have_one_map(first, second))
    ):
        num_joined += len(first.base.batch_shape) - len(first.batch_shape)
        value = _divergence(first.base, second.base)
    else:
        value = _of_whole_laws(first, second)
    return sum_last(value, num_joined)


@entry_point
@without_jumps
def kl_divergence(p: Sampler, q: Sampler) -> Array:
    """The mean of `log p - log q` under `p`, for each element of their broadcast batches.

    It is a closed form for two named laws that have one, and a sum or a quadrature for any other
    two laws on the line that have `log_prob`. It adds up over the parts of `independent`, and is
    unchanged by a `transform` that both share. It is differentiable in both laws, keeps its digits
    when they are close, and is infinite if `p` has mass where `q` has none.

    Args:
        p: the law that the mean is taken under.
        q: a law with the same `event_shape`.

    Notes:
        A quadrature, here and in `entropy`, is within about 3e-5 in float32 and 1e-7 in float64, or
        it fails by name. It reads the two log-densities, so in float32 a divergence of 1e-7 has
        about three digits. A steep pole inside a support can be beyond it, as can mass that a
        `transform` has squeezed against an end. A divergence is called infinite if its terms do not
        fall from one octave of a far tail to the next.

    Examples:
        >>> print(f"{jaxmc.kl_divergence(jaxmc.Gamma(3, 2), jaxmc.Gamma(1.5)):.4f}")
        0.1100
        >>> quartic = jaxmc.inversion(lambda x: -(x**4))
        >>> print(f"{jaxmc.kl_divergence(quartic, jaxmc.Normal()):.4f}")
        0.2431
    """
    p, q = sampler_argument("p", p), sampler_argument("q", q)
    if p.event_shape != q.event_shape:
        raise ValueError(
            f"p has the event shape {p.event_shape}, but q has {q.event_shape}. To make axes of a "
            "batch part of the event, use jaxmc.independent(law, num_axes)."
        )
    try:
        jnp.broadcast_shapes(p.batch_shape, q.batch_shape)
    except ValueError:
        raise ValueError(
            f"The batch shapes of p and q do not broadcast: {p.batch_shape} and {q.batch_shape}."
        ) from None
    return resolved(_divergence(p, q), p, q)
