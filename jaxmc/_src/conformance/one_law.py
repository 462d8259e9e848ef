"""Changes a sampler's leaves as training would, and checks that its members still agree."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._src.backend.compilation import holds_foreign_code
from jaxmc._src.base.status import SamplingError
from jaxmc._src.base.trees import holds_floats, is_scalar
from jaxmc._src.conformance.statistics import assert_fits, assert_fits_integers, require
from jaxmc._src.core.members import MissingMemberError
from jaxmc._src.core.sampler import Sampler, per_draw

_CAST = "a cast to bfloat16"
_MULTIPLIER = 5.5  # standard errors, for a false-alarm rate of 1e-6 over a few dozen changes


def _on_floats(sampler: Sampler, fn: Callable[[np.ndarray], np.ndarray]) -> Sampler:
    return jax.tree.map(lambda x: fn(np.asarray(x)) if holds_floats(np.asarray(x)) else x, sampler)


def changed_copies(sampler: Sampler) -> Iterator[tuple[str, Sampler]]:
    """The sampler after weight decay, a cast, and a step in each leaf, with what was done."""

    yield "weight decay", _on_floats(sampler, lambda x: x * np.asarray(0.75, x.dtype))
    # The library widens its own samplers' fields. The types of a user's are for them to choose.
    if not holds_foreign_code(jax.tree.structure(sampler)):
        with np.errstate(over="ignore"):  # a float64 leaf may be past the narrow type's range
            narrowed = _on_floats(sampler, lambda x: x.astype(jnp.bfloat16))
        yield _CAST, narrowed
    pairs, structure = jax.tree.flatten_with_path(sampler)
    leaves = [np.asarray(leaf) for _, leaf in pairs]
    for i, (path, _) in enumerate(pairs):
        if holds_floats(leaves[i]):
            step = np.linspace(0.25, 0.5, leaves[i].size, dtype=leaves[i].dtype)
            moved = leaves[i] + step.reshape(leaves[i].shape)
            copy = jax.tree.unflatten(structure, [*leaves[:i], moved, *leaves[i + 1 :]])
            yield f"a step in {jax.tree_util.keystr(path)}", copy


def audit_changes(sampler: Sampler, key: Array, num_draws: int) -> set[str]:
    """The changes after which the sampler still has one law. After any other it must fail."""
    kept = set()
    for change, copy in changed_copies(sampler):
        try:
            y = copy.sample(jax.random.fold_in(key, 1), num_draws)
        except SamplingError:
            continue
        # A float32 draw may miss a float64 support, such as a simplex.
        first = _on_floats(sampler, lambda x: x.astype(np.float32)) if change == _CAST else sampler
        try:
            _assert_draws_fit_cdf(copy, y)
            _assert_draws_fit_density(first, first.sample(key, num_draws), copy, y)
        except AssertionError as error:
            raise AssertionError(
                f"After {change}, the draws disagree with the other members: {error} Derive "
                "nothing from the fields before it is needed, or use jaxmc.extend.Sealed."
            ) from None
        kept.add(change)
    return kept


def _assert_draws_fit_cdf(law: Sampler, draws: Array) -> None:
    if is_scalar(law.event):
        with contextlib.suppress(MissingMemberError):
            fits = assert_fits if holds_floats(draws) else assert_fits_integers
            fits(np.asarray(draws), lambda x: np.asarray(law.cdf(jnp.asarray(x)), float))


def _assert_draws_fit_density(p: Sampler, x: Array, q: Sampler, y: Array) -> None:
    """The integral of p q / (p + q) is a mean under either law, of a function that is bounded."""

    def shares_of(other: Sampler, own: Sampler, draws: Array) -> np.ndarray:
        logs = [per_draw(law, law.log_prob(draws), draws) for law in (other, own)]
        return np.asarray(jax.nn.sigmoid(logs[0] - logs[1]), float)

    with contextlib.suppress(MissingMemberError):
        differences = shares_of(q, p, x) - shares_of(p, q, y)
        stderr = differences.std() / np.sqrt(differences.size)
        is_equal = abs(differences.mean()) <= _MULTIPLIER * stderr + 1e-5
        require(is_equal, f"two estimates of one integral differ by {differences.mean():.2g}.")
