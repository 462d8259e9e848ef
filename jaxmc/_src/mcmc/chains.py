"""The draws of several Markov chains, and what can be said about them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._src.backend.chunks import map_in_chunks
from jaxmc._src.backend.compilation import compiled
from jaxmc._src.base.extras import import_extra
from jaxmc._src.base.status import checked, mask_failed, outcome_of, warn
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import describe, float_type_of, holds_floats
from jaxmc._src.core.estimate import (
    Estimate,
    allowing_for_unseen,
    capture_integrand,
    estimate_of,
    fail_unless_finite,
    root,
    spread_of,
    warn_if_unvaried,
)
from jaxmc._src.core.info import Result
from jaxmc._src.estimators.summary import Summary, coordinate_name, named_leaves, summary
from jaxmc._src.gradients.estimators import guard_thresholds
from jaxmc._src.mcmc.diagnostics import (
    FEWEST_DRAWS,
    bulk_ess,
    mean_ess,
    plain_rhat,
    rank_rhat,
    split,
)
from jaxmc._src.tracing.capture import Function

_WORST_RHAT = 1.05  # Vehtari et al. (2021) aim for 1.01, which short, sound runs often miss


class Chains(Result):
    """What `run_chains` returns.

    Attributes:
        samples: positions, with leading axes (chain, draw).
        acceptance_rate: the mean acceptance probability after warm-up.
        status: a `Status`. If it is not `OK`, the samples are NaN.
        num_divergences: the steps after warm-up, in all chains, that the kernel flagged as
            divergent.

    Examples:
        >>> chains = jaxmc.run_chains(key, jaxmc.metropolis(lambda x: -(x**2) / 2), 0.0, 2000)
        >>> chains.samples.shape, bool(chains.rhat < 1.05)
        ((4, 2000), True)
    """

    samples: PyTree
    acceptance_rate: Array
    status: Array
    _detail: Array
    num_divergences: Array | None = None

    @property
    def rhat(self) -> PyTree:
        """The rank-normalised split R-hat of every coordinate. It should be below 1.01."""
        return _diagnose(self._centered, rank_rhat)

    @property
    def ess(self) -> PyTree:
        """The bulk effective sample size of every coordinate."""
        return _diagnose(self._centered, bulk_ess)

    def expectation(self, fn: Callable[[PyTree], PyTree]) -> Estimate:
        """The mean of `fn` over all draws, with standard errors that allow for autocorrelation."""
        one = describe(self.samples, without=2)
        integrand = capture_integrand("fn", fn, one)
        estimate = checked(_expectation(self, integrand))
        warn_if_unvaried(estimate, integrand)
        return estimate

    def summary(self, *, level: float = 0.95) -> Summary:
        """The table that `jaxmc.summary` makes."""
        return summary(self, level=level)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's posterior group. A position that is one array is named `x`."""
        return as_arviz(self.samples)

    @property
    def _centered(self) -> "Chains":
        """The chains with any float64 NumPy draws shifted to zero, which float32 then holds."""

        def center(x: Array | np.ndarray) -> Array | np.ndarray:
            return x - x[:1, :1] if isinstance(x, np.ndarray) and x.dtype == np.float64 else x

        return self._replace(samples=jax.tree.map(center, self.samples))

    @property
    def _pooled(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), self.samples)


def warn_if_doubtful(chains: Chains) -> None:
    """Warns of divergences, and of chains that are stuck or that disagree."""

    def worst(tree: PyTree) -> float:
        return max(float(np.max(leaf, initial=1)) for leaf in jax.tree.leaves(tree))

    if chains.num_divergences:
        warn(
            f"{int(chains.num_divergences)} steps diverged after warm-up, so the chains may miss "
            "a narrow part of the target, such as the neck of a funnel. Use a smaller step "
            "size, or reparameterise."
        )
    if jax.tree.leaves(chains.samples)[0].shape[1] < FEWEST_DRAWS:
        return
    if chains.acceptance_rate < 1e-3:
        warn(
            "The chains have barely moved: almost every proposal was rejected. Use smaller "
            "steps, or a longer warm-up."
        )
    elif stuck := _stuck(chains):
        warn(
            f"No chain ever moved in {', '.join(stuck[:8])}{', ...' * (len(stuck) > 8)}, so "
            "those draws are only the starting values. The steps are too small to change a "
            "float of that size, or too large to be accepted. Rescale those coordinates, or "
            "use a longer warm-up."
        )
    # Ranking costs more than a fast kernel's whole run, so a cheap screen comes first.
    elif worst(_diagnose(chains, _screen)) > 1.02 and (rhat := worst(chains.rhat)) > _WORST_RHAT:
        warn(
            f"The chains disagree: R-hat is {rhat:.2f} (above {_WORST_RHAT}), so their draws "
            "do not represent the target yet. Run them for longer, warm-up included, or "
            "reparameterise. chains.summary() shows which coordinates."
        )


def _stuck(chains: Chains) -> list[str]:
    """The names of the real coordinates that no chain has changed."""
    names = []
    for name, flags in named_leaves(_is_constant(chains.samples)):
        names += [coordinate_name(name, tuple(i)) for i in np.argwhere(flags).tolist()]
    return names


@compiled(effort="setup")
def _is_constant(samples: PyTree) -> PyTree:
    """Judged from a few dozen draws along each chain. A whole number may rightly be certain."""

    def is_constant(x: Array) -> Array:
        return jnp.all(x[:, :: max(x.shape[1] // 32, 1)] == x[:, -1:], (0, 1)) & holds_floats(x)

    return jax.tree.map(is_constant, samples)


def _screen(x: Array) -> Array:
    """Split R-hats of location and spread on thinned draws, squashed in place of ranking."""
    x = x[:, :: max(min(x.size // 2**15, x.shape[1] // 200), 1)]
    typical = jnp.sort(x.ravel()[:: max(x.size // 256, 1)])
    center = typical[typical.size // 2]
    scale = typical[typical.size * 3 // 4] - typical[typical.size // 4]
    z = (split(x) - center) / jnp.where(scale > 0, scale, 1)
    z /= 1 + jnp.abs(z)
    return jnp.maximum(plain_rhat(z), plain_rhat(jnp.abs(z)))


def _per_coordinate(statistic: Callable[[Array], Array], leaf: Array) -> Array:
    num_chains, num_draws = leaf.shape[:2]
    if num_draws < FEWEST_DRAWS:
        raise ValueError(f"Diagnostics need at least {FEWEST_DRAWS} draws in each chain.")
    columns = jnp.moveaxis(leaf.reshape(num_chains, num_draws, -1), -1, 0).astype(
        float_type_of(leaf)
    )
    return map_in_chunks(statistic, columns, 4 * num_chains * num_draws).reshape(leaf.shape[2:])


@compiled("statistic")
def _diagnose(chains: Chains, statistic: Callable[[Array], Array]) -> PyTree:
    def of_leaf(x: Array) -> Array:
        if x.dtype.kind != "b":  # before whole numbers are rounded to floats, or a median is taken
            x = (
                x - x[:1, :1]
                if x.dtype.kind != "u"
                else (x - x[:1, :1]).astype(f"i{x.dtype.itemsize}")
            )
        # Ranks would put a NaN in order with the rest.
        return jnp.where(jnp.isnan(x).any((0, 1)), jnp.nan, _per_coordinate(statistic, x))

    values = jax.tree.map(of_leaf, chains.samples)
    return mask_failed(values, outcome_of(chains).is_ok)


@compiled()
def _expectation(chains: Chains, fn: Function) -> Estimate:
    def mean(x: Array) -> Array:
        center = lax.stop_gradient(x[0, 0])
        return center + (x - center).mean()

    def deviation(x: Array) -> Array:
        unit = spread_of((x - x[0, 0]).ravel())
        return unit * root(((x - x[0, 0]) / unit).var(ddof=1))

    values = guard_thresholds(fn.map(chains.samples), fn)
    value, sd, ess = (
        jax.tree.map(lambda leaf, f=f: _per_coordinate(f, leaf), values)
        for f in (mean, deviation, mean_ess)
    )
    stderr = jax.tree.map(lambda s, n: s / jnp.sqrt(n), sd, ess)
    # For an event that was never seen, the draws count as those of the slowest coordinate do.
    sizes = [
        _per_coordinate(mean_ess, leaf).min(initial=np.inf)
        for leaf in jax.tree.leaves(chains.samples)
    ]
    stderr = allowing_for_unseen(stderr, fn, lax.stop_gradient(jnp.stack(sizes).min()))
    return estimate_of(value, stderr, ess, outcome_of(chains).then(fail_unless_finite(value)))


def as_arviz(samples: PyTree) -> Any:
    """ArviZ's posterior group, from draws with the leading axes chain and draw."""
    arviz = import_extra("arviz", "arviz")
    given = named_leaves(samples)
    # ArviZ drops a variable that has the name of one of its axes.
    axes = {"chain", "draw"} | {
        f"{name}_dim_{i}" for name, leaf in given for i in range(leaf.ndim - 2)
    }
    posterior = {name: np.asarray(leaf) for name, leaf in named_leaves(samples, axes)}
    if renamed := {old: new for (old, _), new in zip(given, posterior, strict=True) if old != new}:
        warn(f"ArviZ names its axes so, and these variables are therefore renamed: {renamed}.")
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior})
