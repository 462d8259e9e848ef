"""Control variates: subtract from a function what it has in common with some whose means are known.

The coefficients are fitted to a separate pilot run, so the estimate stays unbiased and still
streams.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.chunks import BLOCK_ELEMENTS
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.backend.linear import matmul
from jaxmc._src.base.arguments import as_point
from jaxmc._src.base.floats import with_gradient_of
from jaxmc._src.base.layout import Layout
from jaxmc._src.base.status import is_eager, warn
from jaxmc._src.base.struct import PyTree, brief
from jaxmc._src.base.trees import size_of
from jaxmc._src.core.estimate import Estimate, capture_integrand, spread_of
from jaxmc._src.core.random import Stream
from jaxmc._src.core.sampler import Sampler, draw_from
from jaxmc._src.estimators.job import Job
from jaxmc._src.tracing.capture import Function

Control = tuple[Callable[[PyTree], PyTree], PyTree]  # a function of a draw, and its known mean

# Draws in the pilot. Its noise adds about 1 / size of the variance that is left, for each control.
_FEWEST, _MOST = 2**10, 2**15
_IMPLAUSIBLE = 8.0  # standard errors between a control's mean in the pilot and the one given


def _is_pair(item: object) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2 and callable(item[0])


def _as_controls(control: Control | Sequence[Control], event: PyTree) -> tuple[Function, Array]:
    """The argument `control`, as one function of a draw and a vector of its means."""
    pairs: Sequence[Any] = [control] if _is_pair(control) else control
    if not (isinstance(pairs, tuple | list) and pairs and all(map(_is_pair, pairs))):
        raise TypeError(
            f"control must be a pair (control_fn, mean) or a list of pairs, not {brief(control)}."
        )
    fn = capture_integrand("control_fn", lambda x: [pair[0](x) for pair in pairs], event)

    def spread(mean: Array, results: PyTree) -> PyTree:
        return jax.tree.map(lambda one: jnp.broadcast_to(mean, one.shape), results)

    def conform(mean: PyTree, result: PyTree) -> PyTree:
        mean = as_point("the mean of a control", mean)
        if hasattr(result, "shape") and not hasattr(mean, "shape"):
            mean = jnp.stack(jax.tree.leaves(mean))
        elif isinstance(result, tuple | list) and np.shape(mean)[:1] == (len(result),):
            mean = type(result)(mean)
        return jax.tree.map(spread, mean, result)

    try:
        means = [conform(pair[1], result) for pair, result in zip(pairs, fn.result, strict=True)]
    except ValueError:
        raise ValueError(
            f"control_fn returns {jax.tree.map(jnp.shape, fn.result)}, which its mean must match."
        ) from None
    return fn, Layout.of(fn.result).ravel(means)


@compiled("size", effort="low")
def _regress(
    key: Array, fn: Function, controls: Function, means: Array, sampler: Sampler, size: int
) -> tuple[Array, Array]:
    """The best coefficients, and how many standard errors the controls are from their means."""
    x, _ = draw_from(sampler, Stream.of(key).branch("pilot"), (size,))
    f, g = (Layout.of(each.result).ravel(each.map(x)) for each in (fn, controls))
    f, g, bias = f - f.mean(0)[None], g - g.mean(0)[None], g.mean(0) - means
    unit = spread_of(g)
    unit = unit * jnp.maximum(jnp.sqrt(((g / unit[None]) ** 2).mean(0)), 1 / size)
    g = (g / unit[None]).astype(f.dtype)
    # The pseudo-inverse lets a control be constant, or repeat another.
    inverse = jnp.linalg.pinv(matmul(g.T, g) / size, rtol=1e-5, hermitian=True)
    coefficients = matmul(inverse, matmul(g.T, f) / size) / unit[:, None].astype(f.dtype)
    return coefficients, jnp.where(jnp.any(g != 0, 0), jnp.abs(bias) / unit * size**0.5, 0).max()


def controlled(
    job: Job, control: Control | Sequence[Control], estimate: Callable[[Job], Estimate]
) -> Estimate:
    """Runs a job on the function less its controls, beside the function itself."""
    fn, layout, event = job.fn, job.layout, job.sampler.event
    controls, means = _as_controls(control, event)
    width = max(size_of(event), layout.size, means.size)
    size = max(min(job.num_samples // 8, _MOST, BLOCK_ELEMENTS // width), _FEWEST)
    coefficients, distance = _regress(
        job.key, *lax.stop_gradient((fn, controls, means, job.sampler)), max(size, 20 * means.size)
    )

    def both(x: PyTree) -> tuple[PyTree, PyTree]:
        value = fn(x)
        deviations = Layout.of(controls.result).ravel(controls(x)) - means
        adjustment = (deviations[:, None] * coefficients).sum(0)
        return layout.unravel(layout.ravel(value) - adjustment), value

    found = estimate(job._replace(fn=capture_integrand("fn", both, event), num_judged=layout.size))
    if is_eager() and distance > _IMPLAUSIBLE:
        warn(
            f"A control's average is {distance:.0f} standard errors from the mean that was given "
            "for it. If that mean is wrong, so is the estimate."
        )
    value, plain = found.value
    stderr, plain_stderr = found.stderr
    return found._replace(
        # The plain mean's gradient is right even if a control's mean was given as a constant.
        value=jax.tree.map(with_gradient_of, plain, value),
        stderr=stderr,
        variance_saved=jax.tree.map(lambda a, b: (a**2 - b**2) * found.ess, plain_stderr, stderr),
    )
