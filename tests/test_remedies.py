"""Every argument that a failure's message offers is one that the failing call takes."""

import ast
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import pytest

import jaxmc

KEY = jax.random.key(0)
OFFERED = re.compile(r"\b([a-z_]+)=")


def normal(x):
    return -jnp.sum(x**2) / 2


def nowhere(x):
    return jnp.where(jnp.sum(x) == 0.123, 0.0, -jnp.inf)


def nan_below_one(x):
    return jnp.sum(jnp.log(x - 1.0) - x)


def flat(x):
    return 0.0 * jnp.sum(x)


def wiggly(x):
    return jnp.sin(500 * x)


def cancelling(x):
    """Intervals cannot tell that the added terms cancel."""
    return normal(x) + x**2 * (jnp.sin(99 * x) ** 2 + jnp.cos(99 * x) ** 2 - 1) * 100


def case(call, *args, **kwargs):
    return pytest.param(call, args, kwargs, id=call.__name__)


WIDE = jaxmc.Normal(0.0, 2.0)
ON_THE_LINE = [jaxmc.inversion, jaxmc.ars, jaxmc.ratio_of_uniforms, jaxmc.discrete]
FAILURES = [
    *(case(call, fn) for call in ON_THE_LINE for fn in (nowhere, nan_below_one, flat)),
    *(case(jaxmc.certified, fn, (0, 2)) for fn in (nowhere, nan_below_one)),
    *(
        case(call, fn, WIDE)
        for call in (jaxmc.rejection, jaxmc.find_bound)
        for fn in (nowhere, flat)
    ),
    *(case(jaxmc.importance, KEY, fn, WIDE, 100) for fn in (nowhere, nan_below_one)),
    *(case(call, jnp.sum, 1.0) for call in (jaxmc.find_mode, jaxmc.fit_proposal)),
    case(jaxmc.sample, KEY, lambda x: x[0], 3),
    case(jaxmc.from_logdensity, lambda x: -0.55 * jnp.log1p(x**2), initial=1.0, method="laplace"),
    case(jaxmc.from_logdensity, nowhere, initial=np.zeros(2)),
    case(jaxmc.fit_proposal, normal, 0.0, hints=[1.0]),
    case(jaxmc.rejection, lambda x: -jnp.log1p(x**2), WIDE, tolerance=1e-3),
    case(jaxmc.inversion, wiggly, (0, 100), max_intervals=400),
    case(jaxmc.inversion, lambda x: normal(x - 1e4), tolerance=1e-6),
    case(jaxmc.inversion, cancelling, certify=True),
    case(jaxmc.certified, cancelling, (-9, 9), max_cells=64),
    case(jaxmc.discrete, lambda k: -2 * jnp.log1p(k), capacity=1024),
    case(jaxmc.rejection, normal, jaxmc.Exponential()),
    case(jaxmc.rejection, normal, WIDE, log_bound=0.0),
    case(jaxmc.rejection, normal, WIDE, log_bound=30.0),
    case(jaxmc.rejection, normal, WIDE, log_bound=3.0, certify=True),
    case(jaxmc.rejection, cancelling, jaxmc.Cauchy(), certify=True),
    case(jaxmc.accept_reject, lambda key: (jax.random.normal(key), False), max_trials=50),
    case(jaxmc.accept_reject, lambda key: (jnp.nan * jax.random.normal(key), True)),
    case(jaxmc.uniform_in, lambda x: x > 2, 0.0, 1.0, max_trials=50),
    case(jaxmc.monahan, jaxmc.Uniform(), lambda k: jnp.nan * k),
    case(jaxmc.inverse_cdf, lambda u: jnp.log(u - 2)),
    case(jaxmc.transform, WIDE, jnp.log),
    case(jaxmc.expectation, KEY, jnp.log, WIDE, 100),
    case(jaxmc.conditional_mc, KEY, jnp.log, WIDE, 100),
    case(jaxmc.systematic, KEY, jnp.log, WIDE, 100),
    case(jaxmc.resample, KEY, jnp.zeros(3), 4, replace=False),
    case(jaxmc.resample, KEY, jnp.full(3, -jnp.inf), 4),
    case(jaxmc.resample, KEY, jnp.full(3, jnp.nan), 4),
    case(jaxmc.WeightedSamples, jnp.zeros(3), jnp.full(3, -jnp.inf)),
    case(jaxmc.categorical, np.zeros(3)),
    case(jaxmc.categorical, -np.ones(3)),
    case(jaxmc.TruncatedNormal, 0.0, 1.0, 2.0, 1.0),
    case(jaxmc.Normal, dtype=np.float64),
    case(jaxmc.metropolis, nowhere),
    case(jaxmc.metropolis, nan_below_one),
    case(jaxmc.gibbs, lambda x: -jnp.log1p(x**2)),
]

# Remedies that name the function which takes the argument, and that function.
ELSEWHERE = {
    "static_argnums": jax.jit,
    "check_vma": jax.shard_map,
    "gradient": jaxmc.expectation,
    "logits": jaxmc.Bernoulli,
    "view": jaxmc.extend.Conformance,
    "method": jaxmc.categorical,
    "parameters": jaxmc.family,
    "num_axes": jaxmc.independent,
    "elementwise": jaxmc.transform,
    "mode": type(jnp.zeros(1).at[0]).get,
    "obs": numpyro.sample,
    "infer": numpyro.sample,
    "probs": numpyro.distributions.Bernoulli,
}


def accepted_by(call):
    return set(inspect.signature(call).parameters)


def message_of(call, args, kwargs):
    with pytest.raises((jaxmc.SamplingError, TypeError, ValueError, IndexError)) as caught:
        result = call(*args, **kwargs)
        if isinstance(result, jaxmc.Sampler):
            result.sample(KEY, 1000)
        elif hasattr(result, "step"):
            jaxmc.run_chains(KEY, result, 0.0, 50, num_warmup=0)
    return " ".join([str(caught.value), *getattr(caught.value, "__notes__", [])])


@pytest.mark.parametrize(("call", "args", "kwargs"), FAILURES)
def test_a_remedy_is_an_argument_of_the_failing_call(call, args, kwargs):
    message = message_of(call, args, kwargs)
    assert set(OFFERED.findall(message)) <= accepted_by(call), message


def offered_in_the_source():
    for path in (Path(__file__).parents[1] / "jaxmc").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and " " in str(node.value) and node not in docstrings:
                yield from OFFERED.findall(node.value)


def test_every_argument_in_any_message_belongs_to_a_call_above():
    assert all(name in accepted_by(call) for name, call in ELSEWHERE.items())
    known = set(ELSEWHERE).union(*(accepted_by(failure.values[0]) for failure in FAILURES))
    assert set(offered_in_the_source()) <= known
