"""Slips in a plain log-density that JAX lets through, and their deliberate twins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc
from jaxmc._src.core.target import Target
from jaxmc._src.tracing.capture import capture
from jaxmc._src.tracing.ranges import always_true

LABELS, Y = np.array([1, 1, 2, 3]), np.arange(3.0)
pytestmark = pytest.mark.usefixtures("lenient_ranks")


def read(fn):
    return Target.capture(fn, jnp.zeros(3), None)


@pytest.mark.whole
@pytest.mark.parametrize(
    "fn",
    [
        lambda x: x[LABELS].sum(),
        lambda x: x[3],
        lambda x: jnp.outer(x, x)[0, jnp.asarray(LABELS)].sum(),
        lambda x: x[0] * jnp.asarray(Y)[LABELS].sum(),
        lambda x: jnp.where(LABELS > 1, x[LABELS], 0).sum(),
    ],
    ids=["labels", "a number", "a second axis", "into data", "the wrong mask"],
)
def test_a_known_index_out_of_range_is_named(fn):
    with pytest.raises(
        IndexError, match=r"logdensity_fn uses the index 3 .* size 3, at .*test_slips"
    ):
        jaxmc.from_logdensity(fn, initial=jnp.zeros(3))


@pytest.mark.whole
@pytest.mark.parametrize(
    ("fn", "match"),
    [
        (lambda x: lax.scan(lambda s, i: (s + x[i], None), 0.0, LABELS)[0], "index 3"),
        (lambda x: lax.fori_loop(1, 4, lambda i, s: s + x[i], 0.0), "index 3"),
        (lambda x: jax.ops.segment_sum(x[0] * np.ones(4), LABELS, 3).sum(), "dropped"),
        (lambda x: jnp.sum((Y[:, None] - x) ** 2), "all 9 terms"),
        (lambda x: jax.scipy.stats.norm.logpdf(Y, x[:, None], 2.0).sum(), "all 9 terms"),
    ],
    ids=["scan", "fori_loop", "segment_sum", "a column of data", "a column of means"],
)
def test_what_could_be_meant_is_warned_of(fn, match):
    with pytest.warns(jaxmc.SamplingWarning, match=match):
        read(fn)


def test_deliberate_uses_pass_without_a_word():
    for fn, value in [
        (lambda x: x.at[LABELS].get(mode="clip").sum(), 4),
        (lambda x: jnp.where(LABELS < 3, x[LABELS], 0).sum(), 3),
        (lambda x: (x[LABELS] * (LABELS < 3)).sum(), 3),
        (lambda x: x[-LABELS].sum() + lax.dynamic_slice(x, (2,), (2,)).sum(), 6),
        (lambda x: x[x[0].astype(int) + 7], 1),
        (lambda x: jnp.sum((x[:, None] - x[None]) ** 2), 0),
        (lambda x: jnp.sum((np.outer(Y, Y) - x[:, None] - 0 * x[None]) ** 2), 16),
        (lambda x: jnp.abs(Y[:, None] - x[None]).min(1).sum(), 2),
        (lambda x: jnp.abs(Y[:, None] - x).sum(0).sum(), 6),
    ]:
        np.testing.assert_allclose(read(fn)(jnp.ones(3)), value)


@pytest.mark.parametrize(
    ("fn", "is_sure"),
    [
        (lambda x: 2 * jnp.exp(x) @ Y + jnp.sqrt(x[0]), True),
        (lambda x: 1 - 0.5 * jax.nn.sigmoid(x) - 0.5, True),
        (lambda x: jax.nn.softplus(x) / (1 + x**2), True),
        (lambda x: jnp.exp(x) * (Y - 1), False),
        (lambda x: 1 - jnp.cumsum(jax.nn.sigmoid(x)), False),
        (lambda x: jnp.exp(x).at[LABELS].get(mode="fill", fill_value=-1), False),
        (lambda x: jnp.sin(x), False),
        (lambda x: x**3, False),
    ],
)
def test_only_what_holds_everywhere_is_proved(fn, is_sure):
    assert always_true(capture("fn", lambda x: ~(fn(x) < 0), jnp.zeros(3))) == is_sure
