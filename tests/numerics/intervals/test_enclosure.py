"""Enclosures against mpmath, on single primitives and on random expressions."""

import functools
import operator

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as hs
from jax.scipy import special, stats
from jax.scipy.linalg import solve_triangular

import jaxmc
from jaxmc._src.base.layout import Layout
from jaxmc._src.numerics.intervals import rules
from jaxmc._src.numerics.intervals.enclosure import Enclosure
from jaxmc._src.tracing.log_space import shifted_exp

mp.mp.dps = 50


def exact_logaddexp(a, b):
    return max(a, b) + mp.log1p(mp.exp(-abs(a - b)))


def exact_log_ndtr(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


KNOTS, HEIGHTS = np.array([-4, -1, 0.25, 0.5, 8]), np.array([1, 5, 0.5, 3, 2])


def exact_interp(x):
    slopes = (
        mp.mpf(rise) / run for rise, run in zip(np.diff(HEIGHTS), np.diff(KNOTS), strict=True)
    )
    pieces = zip(slopes, KNOTS[:-1].tolist(), KNOTS[1:].tolist(), strict=True)
    return HEIGHTS[0].item() + sum(slope * (min(max(x, a), b) - a) for slope, a, b in pieces)


def on_both(fn):
    return fn, fn


UNARY = {
    name: (getattr(jnp, name), getattr(mp, name))
    for name in "acos acosh asin asinh atan atanh cos cosh exp expm1 log log1p sin sinh sqrt tan "
    "tanh floor ceil sign".split()
} | {
    "abs": on_both(abs),
    "neg": on_both(operator.neg),
    "cube": on_both(lambda x: x**3),
    "inverse_square": on_both(lambda x: x**-2),
    "float_power": on_both(lambda x: x**2.5),
    "whole_float_power": on_both(lambda x: x**3.0),
    "self_product": on_both(lambda x: x * x),
    "square": (jnp.square, lambda x: x * x),
    "cbrt": (jnp.cbrt, lambda x: mp.sign(x) * mp.cbrt(abs(x))),
    "rsqrt": (jax.lax.rsqrt, lambda x: 1 / mp.sqrt(x)),
    "exp2": (jnp.exp2, lambda x: 2**x),
    "log2": (jnp.log2, lambda x: mp.log(x, 2)),
    "erf": (special.erf, mp.erf),
    "erfc": (special.erfc, mp.erfc),
    "erfinv": (special.erfinv, mp.erfinv),
    "ndtr": (special.ndtr, mp.ncdf),
    "log_ndtr": (special.log_ndtr, exact_log_ndtr),
    "lgamma": (special.gammaln, lambda x: mp.log(abs(mp.gamma(x)))),
    "digamma": (special.digamma, mp.digamma),
    "i0e": (special.i0e, lambda x: mp.besseli(0, x) / mp.exp(abs(x))),
    "i1e": (special.i1e, lambda x: mp.besseli(1, x) / mp.exp(abs(x))),
    "round": (jnp.round, mp.nint),
    "look-up": (
        lambda x: jnp.asarray(HEIGHTS)[jnp.clip(jnp.floor(x).astype(int) + 2, 0, 4)],
        lambda x: mp.mpf(HEIGHTS[min(max(int(mp.floor(x)) + 2, 0), 4)]),
    ),
    "searchsorted": (
        lambda x: jnp.asarray(HEIGHTS)[jnp.searchsorted(KNOTS[1:], x)],
        lambda x: mp.mpf(HEIGHTS[sum(knot < x for knot in KNOTS[1:].tolist())]),
    ),
    "interp": (lambda x: jnp.interp(x, KNOTS, HEIGHTS), exact_interp),
    "sigmoid": (jax.nn.sigmoid, lambda x: 1 / (1 + mp.exp(-x))),
    "softplus": (jax.nn.softplus, lambda x: exact_logaddexp(x, 0)),
    "relu": (jax.nn.relu, lambda x: max(x, 0)),
    "clip": (lambda x: jax.lax.clamp(-1.0, x, 2.0), lambda x: min(max(x, -1), 2)),
    "polyval": (lambda x: jnp.polyval(jnp.array([2.0, -1, 3]), x), lambda x: 2 * x * x - x + 3),
    "shifted_exp": (shifted_exp, mp.exp),
}
ROWS = np.array([[1.0, -2.0], [0.5, 3.0], [-4.0, 0.25]])


def rows(x, y):
    return [a * x + b * y for a, b in ROWS.tolist()]


def product(x, y):
    return ROWS @ jnp.stack([x, y])


BINARY = {
    name: on_both(getattr(operator, name)) for name in ("add", "sub", "mul", "truediv", "pow")
} | {
    "max": (jnp.maximum, max),
    "min": (jnp.minimum, min),
    "atan2": (jnp.arctan2, mp.atan2),
    "logaddexp": (jnp.logaddexp, exact_logaddexp),
    "xlogy": (special.xlogy, lambda x, y: x * mp.log(y)),
    "where": (
        lambda x, y: jnp.where((x < y) & ~(x >= 1) | (y > 2), x, -y),
        lambda x, y: x if (x < y and x < 1) or y > 2 else -y,
    ),
    "select": (
        lambda x, y: jnp.select([x > 1, y > x], [x, -y], 3.0),
        lambda x, y: x if x > 1 else -y if y > x else mp.mpf(3),
    ),
    "count": (
        lambda x, y: 1.5 * (x <= y) + jnp.any(product(x, y) > 1),
        lambda x, y: 1.5 * (x <= y) + (max(rows(x, y)) > 1),
    ),
    "sum": (lambda x, y: jnp.sum(product(x, y) ** 2), lambda x, y: sum(r * r for r in rows(x, y))),
    "dot": (
        lambda x, y: product(x, y) @ product(y, x),
        lambda x, y: mp.fdot(rows(x, y), rows(y, x)),
    ),
    "solve": (
        lambda x, y: solve_triangular(ROWS[:2].T, jnp.stack([x, y]), lower=True)[1],
        lambda x, y: (y + 2 * x) / 3,
    ),
    "prod": (lambda x, y: jnp.prod(product(x, y)), lambda x, y: mp.fprod(rows(x, y))),
    "range": (lambda x, y: jnp.ptp(product(x, y)), lambda x, y: max(rows(x, y)) - min(rows(x, y))),
    "logsumexp": (
        lambda x, y: special.logsumexp(product(x, y)),
        lambda x, y: functools.reduce(exact_logaddexp, rows(x, y)),
    ),
    "indexing": (
        lambda x, y: (
            jnp.cumsum(jnp.pad(product(x, y), 1).at[0].set(y).at[jnp.array([1, 1])].add(x))[::-1]
            .reshape(1, 5)
            .T[jnp.array([2, 4]), 0]
            .sum()
        ),
        lambda x, y: 2 * y + 2 * x + rows(x, y)[0] + rows(x, y)[1],
    ),
}


@functools.cache
def random_boxes(dtype, size):
    """Boxes at every scale, from single points to ranges that straddle zero, and points in them."""
    rng = np.random.default_rng(0)
    center = rng.choice([-1, 1], (size, 2)) * 10 ** rng.uniform(-3, 1.6, (size, 2))
    center = np.where(rng.random((size, 2)) < 0.1, np.round(center), center)
    radius = np.abs(center).clip(0.01) * 10 ** rng.uniform(-7, 0.7, (size, 2))
    radius *= rng.random((size, 1)) > 0.25
    low, high = (center - radius).astype(dtype), (center + radius).astype(dtype)
    inside = (low + rng.random((size, 2)) * (high - low)).astype(dtype).clip(low, high)
    return low, high, [low, high, inside]


def assert_encloses(fn, exact, dtype, size=256):
    """Returns how many exact values were checked, and the widths on single points."""
    low, high, points = random_boxes(dtype.name, size)
    enclosure = Enclosure("fn", lambda v: fn(v[0], v[1]), Layout.of(low[0]))
    bounds = jax.device_get(enclosure(low, high))
    evaluate, info, checked = jax.jit(jax.vmap(fn)), np.finfo(dtype), 0
    for x in points:
        computed = np.asarray(evaluate(*x.T))
        is_inside = (bounds.lower <= computed) & (computed <= bounds.upper)
        is_fine = np.where(np.isnan(computed), bounds.may_be_nan, is_inside)
        assert is_fine.all(), (
            x[~is_fine][0],
            computed[~is_fine][0],
            bounds.lower[~is_fine][0],
            bounds.upper[~is_fine][0],
        )
        for i in np.flatnonzero(np.isfinite(computed)):
            try:
                value = exact(*map(mp.mpf, x[i].tolist()))
            except (ZeroDivisionError, ValueError, TypeError, OverflowError):
                continue
            if not isinstance(value, mp.mpc) and mp.isfinite(value):
                checked += 1
                lower, upper = (mp.mpf(float(end[i])) for end in bounds[:2])
                assert lower - float(info.tiny) <= value <= upper + float(info.tiny), (
                    x[i],
                    value,
                    lower,
                    upper,
                )
    with np.errstate(invalid="ignore"):
        widths = (bounds.upper - bounds.lower) / (1 + np.abs(bounds.upper))
    return checked, widths[(low == high).all(1) & ~bounds.may_be_nan]


@pytest.mark.optimized
@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_primitive_is_enclosed_tightly(name, dtype):
    if name in UNARY:
        fn, exact = (lambda x, y, f=f: f(x) for f in UNARY[name])
    else:
        fn, exact = BINARY[name]
    checked, widths = assert_encloses(fn, exact, dtype)
    assert checked > 100
    assert np.nanquantile(widths[np.isfinite(widths)], 0.5) < 4000 * np.finfo(dtype).eps


# The most error in units of the last place: CUDA C++ Programming Guide 12, "Mathematical
# Functions". It is the larger of single and double precision's, with the fast division and root.
CUDA_ERRORS = {
    1: "expm1 log log1p",
    2: "acos asin atan cbrt cos cosh div erf exp exp2 rsqrt sin tanh",
    3: "asinh atan2 atanh sinh sqrt",
    4: "acosh pow tan",
    5: "erf_inv erfc",
    6: "bessel_i0e bessel_i1e lgamma",
}


@pytest.mark.whole
@pytest.mark.parametrize("ulps", CUDA_ERRORS)
def test_margins_cover_cudas_errors_at_both_points(ulps, dtype):
    for name in CUDA_ERRORS[ulps].split():
        x = jnp.array([0.01, 0.3, 0.7], dtype) + (name == "acosh")
        args = (x, x + 0.4) if name in ("div", "pow", "atan2") else (x,)
        value = np.asarray(getattr(jax.lax, name)(*args))
        bounds = rules._ON_FLOATS[name](*map(rules.Interval.of, args))
        margin = np.minimum(value - bounds.low, bounds.high - value)
        assert np.all(margin > 2 * ulps * np.spacing(np.abs(value))), name


def test_every_rule_is_reached_by_the_table_above():
    seen = set()
    fns = [lambda x, y, f=f: f(x) for f, _ in UNARY.values()] + [f for f, _ in BINARY.values()]
    for fn in fns:
        enclosure = Enclosure("fn", lambda v, fn=fn: fn(v[0], v[1]), Layout.of(jnp.zeros(2)))
        seen |= {
            op.name for part in (enclosure.value, enclosure.gradient) for op in part.program.ops
        }
    in_one_jax_only = {"custom:ndtr", "custom:log_ndtr", "log2", "one_minus_square", "polynomial"}
    assert set(rules._ON_FLOATS) - seen <= in_one_jax_only


class OutOfRangeError(OverflowError):
    pass


def evaluate(tree, side, limits, x, y):
    """`side` is 0 for JAX and 1 for mpmath, which gives up where floats overflow or underflow."""
    if isinstance(tree, str):
        return x if tree == "x" else y
    if isinstance(tree, float):
        return mp.mpf(tree) if side else x * 0 + tree
    name, *parts = tree
    value = (UNARY | BINARY)[name][side](*(evaluate(part, side, limits, x, y) for part in parts))
    if side and (
        isinstance(value, mp.mpc) or not (value == 0 or limits[0] < abs(value) < limits[1])
    ):
        raise OutOfRangeError
    return mp.mpf(value) if side else value


EXPRESSIONS = hs.recursive(
    hs.sampled_from(["x", "y", "x", "y", 0.5, -2.0]),
    lambda parts: (
        hs.tuples(hs.sampled_from(list(UNARY)), parts)
        | hs.tuples(hs.sampled_from(list(BINARY)), parts, parts)
    ),
    max_leaves=5,
).filter(lambda tree: str(tree).count("(") >= 3)


@pytest.mark.optimized
@pytest.mark.slow
@settings(max_examples=60)
@given(EXPRESSIONS, hs.sampled_from(["float32", "float64"]))
def test_random_expressions_are_enclosed(tree, name):
    limits = (1e-30, 1e6)  # beyond these, a step overflows or mpmath takes too long
    with jax.enable_x64(name == "float64"):
        fn, exact = (functools.partial(evaluate, tree, side, limits) for side in (0, 1))
        assert_encloses(fn, exact, np.dtype(name))


@pytest.fixture
def own_rules():
    """A compiled rule serves every later function, so a patched one must neither hide nor leak."""
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.usefixtures("own_rules")
def test_the_check_catches_an_unsound_rule(monkeypatch):
    unsound = functools.partial(rules.iv.monotone, jax.lax.bessel_i0e)
    monkeypatch.setitem(rules._ON_FLOATS, "bessel_i0e", unsound)
    with pytest.raises(AssertionError):
        assert_encloses(
            lambda x, y: special.i0e(x),
            lambda x, y: mp.besseli(0, x) / mp.exp(abs(x)),
            np.dtype("float32"),
        )


def test_the_mean_value_form_tightens_a_sum_over_data():
    data = np.random.default_rng(0).normal(size=1000).astype(np.float32)
    enclosure = Enclosure("fn", lambda m: -jnp.sum((data - m) ** 2) / 2, Layout.of(jnp.zeros(())))
    box = data.mean() + np.float32([[[-0.01]], [[0.01]]])
    tight = enclosure(*box)
    enclosure.gradient = None
    natural = enclosure(*box)
    assert tight.upper - tight.lower < 0.5 < 10 < natural.upper - natural.lower


def test_a_users_derivative_rule_is_not_trusted():
    fn = jax.custom_jvp(lambda x: jax.jit(jnp.sin)(x))
    fn.defjvps(lambda tangent, result, x: 0 * tangent)
    bounds = Enclosure("fn", fn, Layout.of(jnp.zeros(())))(*np.float32([[[0]], [[1]]]))
    assert bounds.lower <= 0 and bounds.upper >= np.sin(1)


def nested_scans(x):
    """Every part of a scan matters here: its constants, its order, its carry and its outputs."""

    def step(total, rate):
        inner = jax.lax.fori_loop(0, 2, lambda _, y: rate * y + jnp.sin(x), total)
        return inner, inner * rate

    last, steps = jax.lax.scan(step, x, jnp.array([0.2, 0.5, 0.9]), reverse=True)
    return last + steps @ jnp.array([1.0, -2, 0.3])


DENSITIES = {
    "norm": lambda x: stats.norm.logpdf(x, 1, 2),
    "t": lambda x: stats.t.logpdf(x, 3),
    "gamma": lambda x: stats.gamma.logpdf(x, 2.5),
    "beta": lambda x: stats.beta.logpdf(x, 2, 3),
    "chi2": lambda x: stats.chi2.logpdf(x, 3),
    "expon": stats.expon.logpdf,
    "cauchy": stats.cauchy.logpdf,
    "laplace": stats.laplace.logpdf,
    "logistic": stats.logistic.logpdf,
    "pareto": lambda x: stats.pareto.logpdf(x, 2),
    "uniform": stats.uniform.logpdf,
    "truncnorm": lambda x: stats.truncnorm.logpdf(x, -1, 2),
    "vonmises": lambda x: stats.vonmises.logpdf(x, 2.0),
    "poisson": lambda x: stats.poisson.logpmf(3, x),
    "multivariate_normal": lambda x: stats.multivariate_normal.logpdf(
        jnp.stack([x, 2 * x]), jnp.ones(2), jnp.array([[2.0, 1], [1, 2]])
    ),
    "Uniform": lambda x: jaxmc.Uniform().log_prob(x),
    "Exponential": lambda x: jaxmc.Exponential().log_prob(x),
    "Logistic": lambda x: jaxmc.Logistic().log_prob(x),
    "StudentT": lambda x: jaxmc.StudentT(3).log_prob(x),
    "Gamma": lambda x: jaxmc.Gamma(2.5).log_prob(x),
    "Beta": lambda x: jaxmc.Beta(2, 3).log_prob(x),
    "TruncatedNormal": lambda x: jaxmc.TruncatedNormal(0, 1, -1, 2).log_prob(x),
    "Dirichlet": lambda x: jaxmc.Dirichlet([2, 3]).log_prob(jnp.stack([x, 1 - x])),
    "MultivariateStudentT": lambda x: jaxmc.MultivariateStudentT(3, 0, [[2, 1], [1, 2]]).log_prob(
        jnp.stack([x, 2 * x])
    ),
    "mixture": lambda x: jaxmc.mixture(
        [1, 2, 3], [jaxmc.Normal(), jaxmc.Cauchy(), jaxmc.Normal(3)]
    ).log_prob(x),
    "many of one type": lambda x: jaxmc.mixture(
        np.arange(1, 8), [jaxmc.Normal(loc) for loc in range(7)]
    ).log_prob(x),
    "nested scans": nested_scans,
}


@pytest.mark.parametrize("name", DENSITIES)
def test_usual_densities_are_enclosed(name):
    low, high, points = (
        jax.tree.map(lambda a: a[:, :1], part) for part in random_boxes("float32", 256)
    )
    enclosure = Enclosure("fn", DENSITIES[name], Layout.of(jnp.zeros(())))
    bounds = enclosure(low, high)
    values = jax.jit(jax.vmap(DENSITIES[name]))(points[2][:, 0])
    is_inside = (bounds.lower <= values) & (values <= bounds.upper)
    assert np.where(np.isnan(values), bounds.may_be_nan, is_inside).all()
    assert np.median((bounds.upper - bounds.lower)[np.isfinite(values)]) < 0.1


@pytest.mark.parametrize(
    ("fn", "name"),
    [
        (lambda x: special.gammainc(2.0, x), "igamma"),
        (lambda x: jnp.sort(jnp.stack([x, -x]))[0], "sort"),
        (lambda x: x % 2, "rem"),
        (lambda x: jax.lax.fori_loop(0, 65, lambda _, y: y / 2, x), "scan"),
    ],
)
def test_an_unsupported_primitive_is_refused_by_name(fn, name):
    with pytest.raises(TypeError, match=f"`{name}`"):
        jaxmc.certified(fn, (0, 1))
