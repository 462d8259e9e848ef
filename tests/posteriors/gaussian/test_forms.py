"""Each form of the precision is found, and gives the exact marginal density and its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc._src.base.arguments import as_point
from jaxmc._src.core.random import BlockId
from jaxmc._src.posteriors.gaussian.tails import skewed
from jaxmc._src.posteriors.hierarchical.marginal import integrate_block
from jaxmc._src.posteriors.request import Request
from tests.checks import fails_with
from tests.posteriors.gaussian import models

pytestmark = pytest.mark.usefixtures("lenient_ranks")

# A model, the class of its precision, and the size and the width of the head.
FORMS = {
    "crossed": (models.crossed, "Scaled", 9, 1),
    "crossed, not centred": (lambda: models.crossed(is_centred=False), "Scaled", 9, 1),
    "crossed and wide": (lambda: models.crossed(40, 36, filled=0.1), "Scaled", 40, 1),
    "with a date": (lambda: models.crossed(offset=2e4), "Scaled", 9, 1),
    "in small units": (lambda: models.crossed(units=1e-6), "Scaled", 9, 1),
    "differences": (lambda: models.walk(units=1e6), "Probed", 39, 2),
    "terms in a scan": (lambda: models.walk(form="terms in a scan"), "Probed", 39, 2),
    "cumsum": (lambda: models.walk(form="cumsum"), "Scaled", 40, 0),
    "scan": (lambda: models.walk(form="scan"), "Scaled", 40, 0),
    "quadratic form": (lambda: models.walk(form="quadratic form"), "Hessian", None, None),
    "process": (models.gaussian_process, "Probed", 0, 1),
    "process, not centred": (lambda: models.gaussian_process(is_centred=False), "Probed", 0, 1),
}


def request_for(logdensity, initial, support=None):
    point = as_point("initial", initial, None)
    return Request(logdensity, point, support, point)


@pytest.mark.whole
@pytest.mark.parametrize("name", FORMS)
def test_the_form_is_the_same_with_traced_data(name):
    make, kind, *head = FORMS[name]
    model = make()

    def look(y):
        request = request_for(model.logdensity_of(y), model.initial)
        form, marginal = request.coupled.form, request.coupled.integration(request.target).marginal
        assert request.block.is_exact and marginal.size == model.initial["log_scales"].size
        assert type(marginal.precision).__name__ == kind
        assert form is None or [form.head_size, form.width] == head

    look(model.y)
    jax.eval_shape(look, model.y)


@pytest.mark.slow
@pytest.mark.whole
@pytest.mark.parametrize("name", FORMS)
def test_the_marginal_is_exact(name, dtype):
    model = FORMS[name][0]()
    request = request_for(model.logdensity, model.initial)
    marginal, (start,), *_ = request.coupled.integration(request.target)
    marginal = marginal.prepared(start)
    x = (start + np.random.default_rng(0).uniform(-1, 0.5, (8, start.size))).astype(dtype)
    found = integrate_block(marginal, x, np.zeros(8, bool), BlockId(0))
    exact = lambda x: model.conditional(np.asarray(x, float))[0]
    # A date leaves float32 three digits, in the user's own residuals, and the oracle little more.
    tolerance = 0.1 if name == "with a date" else 2e-3 if dtype == np.float32 else 1e-6
    np.testing.assert_allclose(found.log_value, list(map(exact, x)), atol=tolerance)
    assert not found.is_coarse.any()

    value, gradient = jax.jit(marginal.value_and_grad)(x[0])
    slopes = [(exact(x[0] + h) - exact(x[0] - h)) / 2e-3 for h in 1e-3 * np.eye(start.size)]
    np.testing.assert_allclose(value, exact(x[0]), atol=tolerance)
    np.testing.assert_allclose(gradient, slopes, atol=30 * tolerance, rtol=1e-4)


def test_a_bounded_coefficient_is_left_among_the_shared():
    model = models.crossed()
    assert request_for(model.logdensity, model.initial).block.size == 18
    assert request_for(model.logdensity, model.initial, {"slope": (-1, 1)}).block.size == 17


def test_a_series_that_the_code_cuts_in_two_is_still_a_band():
    def logdensity(x):
        level = x[1:]
        return -jnp.sum(jnp.diff(level) ** 2) * jnp.exp(x[0]) - jnp.sum((level[:60] - 1) ** 2)

    form = request_for(logdensity, np.zeros(101)).coupled.form
    assert (form.head_size, form.width) == (100, 2)


def test_a_dense_block_past_the_limit_is_refused_by_name():
    model = models.crossed(600, 520, filled=0.005)
    with fails_with("TOLERANCE_NOT_MET", "'a', 'b'.* coupled in a dense block of 522.*512.*NUTS"):
        jaxmc.from_logdensity(model.logdensity, initial=model.initial)


@pytest.mark.parametrize("skews", [(0.0, 0.0), (-0.7, 2.0)])
def test_a_skewed_axis_has_the_stated_jacobian(skews):
    image = lambda z: skewed(z[None], jnp.array(skews)[:, None])
    z = jnp.linspace(-6, 6, 24)
    slopes = jax.vmap(jax.grad(lambda z: image(z)[0][0]))(z)
    np.testing.assert_allclose(jax.vmap(image)(z)[1], np.log(slopes), atol=1e-5)
