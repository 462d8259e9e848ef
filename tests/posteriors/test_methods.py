"""The plan is read from shapes and code, and the loop is tried with methods that only fail."""

import jax
import jax.numpy as jnp
import pytest

import jaxmc
from jaxmc._src.posteriors.methods import NAMED, first_success, plan
from jaxmc._src.posteriors.request import Request
from tests.checks import fails_with


def bowl(x):
    return -jnp.cosh(x).sum()


def groups(x):
    return -jnp.cosh(x[1:] - x[0]).sum() - x[0] ** 2


def walk(x):
    return -jnp.cosh(jnp.diff(x[1:]) * x[0]).sum() - x @ x


def wavy(x):
    return jnp.cos(jnp.diff(x[1:]) * x[0]).sum() - x @ x / 9


def regression(x):
    return -jnp.sum((1 - jnp.cumsum(x[1:])) ** 2) * jnp.exp(x[0]) - x[0] ** 2


def crossed(x):
    a, b = x[1:7], x[7:]
    return -jnp.sum((a[:, None] + b[None]) ** 2) - a @ a * jnp.exp(x[0]) - b @ b - x[0] ** 2


def names(fn, shape, **arguments):
    point = jnp.zeros(shape)
    return " ".join(method.name for method in plan(Request(fn, point, None, point, **arguments)))


@pytest.mark.whole
@pytest.mark.parametrize(
    ("fn", "shape", "arguments", "expected"),
    [
        (bowl, (), {}, "inversion"),
        (bowl, (), {"options": {"max_trials": 5}}, "inversion"),
        (bowl, (), {"options": {"log_bound": 1}}, "laplace"),
        (bowl, (), {"options": {"num_scouts": 5}}, ""),
        (bowl, (), {"certify": True}, "certified inversion"),
        (bowl, 2, {"certify": True}, "certified laplace"),
        (bowl, 2, {}, "ladder"),
        (bowl, 9, {}, "ladder hierarchical"),
        (groups, 9, {}, "hierarchical ladder"),
        (groups, 9, {"options": {"log_squeeze_fn": bowl}}, "ladder"),
        (groups, 9, {"method": "student"}, "student"),
        (groups, 99, {}, "hierarchical gaussian"),
        (walk, 9, {}, "ladder gaussian"),
        (walk, 30, {}, "gaussian ladder"),
        (wavy, 30, {}, "ladder gaussian"),
        (regression, 9, {}, "ladder gaussian"),
        (crossed, 14, {}, "gaussian hierarchical ladder"),
    ],
)
def test_the_plan(fn, shape, arguments, expected):
    assert names(fn, shape, **arguments) == expected


def test_a_trace_has_the_same_plan():
    found = []
    jax.eval_shape(lambda: found.extend([names(walk, 42), names(groups, 9)]))
    assert found == [names(walk, 42), names(groups, 9)]


@pytest.mark.whole
@pytest.mark.parametrize(
    ("statuses", "num_tried", "raised"),
    [
        (["TOLERANCE_NOT_MET", "NO_MASS"], 2, 0),
        (["NAN_DENSITY", "NO_MASS"], 1, 0),
        (["UNBOUNDED_RATIO", "NO_MASS"], 2, 1),
    ],
)
def test_the_loop_stops_at_a_fault_of_the_density(statuses, num_tried, raised):
    tried = []

    def fail(_):
        tried.append(statuses[len(tried)])
        raise jaxmc.SamplingError(jaxmc.Status[tried[-1]], f"method {len(tried) - 1}")

    gives_way_on = jaxmc.Status.TOLERANCE_NOT_MET, jaxmc.Status.UNBOUNDED_RATIO
    method = NAMED[0]._replace(build=fail, gives_way_on=gives_way_on)
    with fails_with(statuses[raised], f"method {raised}"):
        first_success([method, method], Request(bowl, jnp.zeros(())))
    assert len(tried) == num_tried
