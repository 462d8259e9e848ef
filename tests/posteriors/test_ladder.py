"""The ladder's promises: the cheap rung first, a search before it, and lanes that stand alone."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats as st
from jax.experimental.ode import odeint

import jaxmc
from jaxmc._src.conformance.statistics import assert_fits
from tests.checks import assert_estimate, assert_mean, fails_with
from tests.posteriors import cases

pytestmark = pytest.mark.usefixtures("lenient_ranks")
fitted = lambda test: pytest.mark.slow(pytest.mark.optimized(test))


@contextlib.contextmanager
def compilations():
    names = []

    def listen(event, _, fun_name=None, **details):
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            names.append((event, fun_name))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def normal_mean(data):
    """Its posterior is N(the mean of the rows, I / their number)."""
    return lambda mean: -jnp.sum((data - mean) ** 2) / 2


def test_an_easy_target_compiles_each_program_once_and_new_data_nothing(key):
    data = np.random.default_rng(0).normal(size=(10, 7, 3)) + np.arange(10)[:, None, None]
    with compilations() as first:
        jaxmc.sample(key, normal_mean(data[0]), 2000, initial=np.zeros(3))
    programs = [name for event, name in first if "backend" in event]
    assert programs.count("jit(_climb)") == 1 and "jit(_tune_shares)" not in programs
    with compilations() as later:
        draws = [jaxmc.sample(key, normal_mean(y), 2000, initial=np.zeros(3)) for y in data[1:]]
    assert later == []
    for y, x in zip(data[1:], draws, strict=True):
        assert_mean(x, y.mean(0))


@jax.custom_vjp
def opaque(x):
    return jax.pure_callback(lambda x: x, x, x, vmap_method="expand_dims")


opaque.defvjp(lambda x: (opaque(x), None), lambda _, slope: (opaque(slope),))


def solved(x):
    """The logarithm of the solution of y' = x y at time 1, which is x. Steps are not limited."""
    path = odeint(lambda y, t, x: x * y, jnp.ones(2), jnp.arange(2.0), x, rtol=1e-6, atol=1e-6)
    return jnp.log(path[1])


def scanned(x):
    return jax.lax.scan(lambda total, _: (total + x / 4, None), 0 * x, length=4)[0]


@pytest.mark.slow
@pytest.mark.parametrize("identity", [solved, opaque, scanned])
def test_only_reverse_mode_is_needed(identity, key):
    logdensity = lambda x: -jnp.sum((identity(x) - 0.5) ** 2) / 0.02
    sampler = jaxmc.from_logdensity(logdensity, initial=np.zeros(2))
    assert sampler.method == "student"
    assert_fits(sampler.sample(key, 4000)[:, 1], st.norm(0.5, 0.1).cdf)
    if identity is not opaque:  # whose rule calls itself, and so cannot be compared
        with compilations() as names:
            jaxmc.sample(key, logdensity, 4000, initial=np.ones(2))
        assert names == []


@pytest.mark.slow
def test_the_laplace_fit_takes_a_solver_too():
    mode = jaxmc.find_mode(lambda x: -jnp.sum((solved(x) - 0.5) ** 2), np.zeros(2))
    np.testing.assert_allclose(mode, 0.5, atol=1e-3)


@fitted
@pytest.mark.whole
def test_each_lane_takes_its_own_rung_and_fails_alone(key):
    """All the lanes are normal but one, which is a funnel. Its coordinates are not groups."""

    def draw(key, taper, shift):
        def logdensity(x):
            y = x[1:] - shift
            squares = (jnp.sum(y**2) + jnp.mean(y) ** 2) * jnp.exp(-taper * x[0])
            return -(x[0] ** 2) / 18 - 4.5 * taper * x[0] - squares / 2

        sampler = jaxmc.from_logdensity(logdensity, initial=np.ones(10), num_scouts=1)
        assert sampler.method == "adaptive"  # the highest that it may have used
        return *sampler.sample_with_info(key, 4000), sampler.proposal.is_tempered

    tapers, shifts = np.zeros(32), np.arange(32.0)
    tapers[0], shifts[5] = 1, np.nan
    x, info, is_tempered = jax.jit(jax.vmap(draw))(jax.random.split(key, 32), tapers, shifts)
    assert np.flatnonzero(is_tempered).tolist() == [0]
    assert np.flatnonzero(info.status).tolist() == [5] and np.isnan(x[5]).all()
    assert info.status[5] == jaxmc.Status.NAN_DENSITY
    x, shifts = (np.delete(np.asarray(a), 5, 0) for a in (x, shifts))
    assert_mean((x[..., 0] ** 2).T, 9)
    assert_mean(shifts < x[..., 1].T, 0.5)


@pytest.mark.slow
def test_a_posterior_in_each_step_of_a_scan_has_the_eager_draws(key):
    data = np.random.default_rng(0).normal(size=(4, 7, 3)) + np.arange(4)[:, None, None]
    draw = lambda y: jaxmc.sample(key, normal_mean(y), 2000, initial=np.zeros(3), method="student")
    x = jax.jit(lambda data: jax.lax.scan(lambda _, y: (None, draw(y)), None, data)[1])(data)
    assert_mean(x.swapaxes(0, 1), data.mean(1))
    np.testing.assert_allclose(x[0, :3], draw(data[0])[:3], atol=0.02)


@pytest.mark.slow
def test_one_student_refuses_two_modes():
    case = cases.POSTERIORS["two modes"]
    with fails_with("TOLERANCE_NOT_MET", "2 modes or more"):
        jaxmc.from_logdensity(case.logdensity, initial=case.initial, method="student")


@fitted
def test_more_modes_than_any_rung_holds_are_named():
    """The mixture holds 64, and tempering loses the rest of these 121 needles."""
    needles = lambda x: -jnp.sum((x - jnp.clip(jnp.round(x), -5, 5)) ** 2) / 2e-6
    with fails_with("TOLERANCE_NOT_MET"):
        jaxmc.from_logdensity(needles, initial=np.zeros(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logdensity", "options", "status"),
    [
        (lambda x: x[0] - x[1] ** 2, {}, "NOT_INTEGRABLE"),
        (lambda x: -(x[1] ** 2), {}, "NOT_INTEGRABLE"),
        (lambda x: jnp.sum(jnp.log(x) - x), {}, "NAN_DENSITY"),
        (lambda x: -x @ x, {"support": (2, 3)}, "INVALID_PARAMETER"),
        (lambda x: jnp.where(x[0] < 9, -x @ x, -jnp.inf), {"hints": [[10, 0]]}, "NO_MASS"),
    ],
)
def test_failures_have_their_true_cause(logdensity, options, status):
    with fails_with(status):
        jaxmc.from_logdensity(logdensity, initial=np.ones(2), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "method"), [(1, None), (4, "student"), (4, "laplace"), (12, "adaptive")]
)
def test_a_nan_counts_only_near_the_mass(size, method, key):
    """In 12 dimensions, no draw from the law that tempering starts with is clear of the NaN."""

    def draws(reach):
        def logdensity(x):
            return jnp.where(jnp.abs(x).max() < reach, -3 * jnp.logaddexp(x, -x).sum(), jnp.nan)

        return jaxmc.sample(key, logdensity, 10_000, initial=np.zeros(size), method=method)

    assert_fits(jax.nn.sigmoid(2 * draws(15.0)[:, 0]), st.beta(1.5, 1.5).cdf)
    with fails_with("NAN_DENSITY"):
        draws(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["inversion", "student", "laplace"])
def test_the_function_is_traced_once(method):
    calls = []
    logdensity = lambda x: calls.append(x) or -x @ x
    jaxmc.from_logdensity(logdensity, initial=np.ones(1 + (method != "inversion")), method=method)
    assert len(calls) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "options"),
    [(1, {}), (2, {"method": "laplace"}), (2, {"certify": True}), (2, {"method": "adaptive"})],
)
def test_every_method_gives_the_evidence(size, options):
    logdensity = lambda p: 3 - jnp.sum(p["x"] ** 2) / 2
    start = {"x": np.ones(size)}
    evidence = jaxmc.from_logdensity(logdensity, (-9, 9), initial=start, **options).log_evidence
    assert_estimate(evidence, 3 + size / 2 * np.log(2 * np.pi))
    assert 0 < evidence.stderr < 0.01


@pytest.mark.slow
def test_the_evidence_is_differentiable():
    def evidence(precision):
        logdensity = lambda x: -precision * (x @ x) / 2
        return jaxmc.from_logdensity(logdensity, initial=np.ones(2), method="student").log_evidence

    # The slope is the mean of -|x|^2 / 2, whose deviation of 1/2 is averaged over 20,000 draws.
    slope = jax.jit(jax.grad(lambda precision: evidence(precision).value))(2.0)
    assert abs(slope + 0.5) < 5 * 0.5 / 20_000**0.5
