"""Every one of NumPyro's laws, against its own draws, density and declared constraints."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints as C
from numpyro.distributions import transforms as T

from jaxmc._src.interop.numpyro_model import Model, capture_joint, find_latents
from jaxmc._src.interop.numpyro_parameters import demands
from jaxmc._src.interop.numpyro_supports import bijection, is_inside, with_parts_confined

pytestmark = pytest.mark.usefixtures("lenient_ranks")


@pytest.fixture(autouse=True)
def _without_numpyros_checks():
    with numpyro.validation_enabled(False):
        yield


def shifted(by=1.0):
    return dist.TransformedDistribution(dist.Exponential(1.0), T.AffineTransform(by, 1.0))


def halves():
    return dist.Categorical(np.array([0.5, 0.5]))


ONE, PAIR, FACTOR = np.ones(2), np.array([0.2, 0.1]), np.array([[1, 0], [0.6, 0.8]])
# Arguments that a constraint does not tell, by their name and then by their law.
BY_NAME = {
    "low": lambda: 0.5,
    "high": lambda: 2.0,
    "total_count": lambda: 4,
    "base_dist": dist.Normal,
    "marginal_dist": dist.Exponential,
    "mixing_distribution": halves,
    "dimension": lambda: 2,
}
BY_LAW = {
    "CAR": lambda: {"adj_matrix": 1 - np.eye(2)},
    "CirculantNormal": lambda: {"covariance_row": np.array([1, 0.3])},
    "Delta": lambda: {"v": 1.0},
    "DiscreteUniform": lambda: {"low": 1, "high": 4},
    "EulerMaruyama": lambda: {"sde_fn": lambda x, t: (-x, 1 + 0 * x), "init_dist": dist.Normal()},
    "FoldedDistribution": lambda: {"base_dist": dist.Uniform(-1.0, 2.0)},
    "GaussianStateSpace": lambda: {"num_steps": 2, "covariance_matrix": np.eye(2)},
    "HurdleLogits": lambda: {"base_dist": dist.Gamma(2.0)},
    "HurdleProbs": lambda: {"base_dist": dist.Poisson(2.0)},
    "LeftCensoredDistribution": lambda: {"base_dist": dist.Uniform(), "censored": False},
    "RightCensoredDistribution": lambda: {"base_dist": dist.Uniform(), "censored": False},
    "MixtureGeneral": lambda: {"component_distributions": [dist.Uniform(), dist.Uniform(2.0, 3.0)]},
    "MixtureSameFamily": lambda: {"component_distribution": shifted(np.array([0.0, 3.0]))},
    "SineBivariateVonMises": lambda: {"correlation": 0.1},
    "SineSkewed": lambda: {
        "base_dist": dist.SineBivariateVonMises(0.0, 0.0, 1.0, 1.0, 0.1),
        "skewness": PAIR,
    },
    "TransformedDistribution": lambda: {
        "base_distribution": dist.Beta(2.0, 3.0),
        "transforms": [T.ExpTransform(), T.AffineTransform(1.0, -2.0)],
    },
    "ZeroInflatedLogits": lambda: {"base_dist": dist.DiscreteUniform(2, 5)},
    "ZeroInflatedProbs": lambda: {"base_dist": dist.Binomial(3, 0.5)},
    "ZeroSumNormal": lambda: {"event_shape": (3,)},
    **dict.fromkeys(
        ("LeftTruncatedGamma", "RightTruncatedGamma", "TwoSidedTruncatedGamma"),
        lambda: {"base_dist": dist.Gamma(2.0)},
    ),
    **dict.fromkeys(
        ("Wishart", "WishartCholesky", "InverseWishart", "InverseWishartCholesky"),
        lambda: {"concentration": 4.0, "scale_tril": FACTOR},
    ),
    **dict.fromkeys(
        ("GaussianCopula", "GaussianCopulaBeta"), lambda: {"correlation_cholesky": FACTOR}
    ),
    "MultivariateNormal": lambda: {"covariance_matrix": FACTOR @ FACTOR.T},
    "MultivariateStudentT": lambda: {"loc": ONE, "scale_tril": FACTOR},
    "MatrixNormal": lambda: {"loc": np.eye(2)},
}
# These wrap another law, or make no draws that they could be observed at.
LEFT_OUT = (
    "Distribution ExpandedDistribution Independent MaskedDistribution ImproperUniform Unit "
    "IntervalCensoredDistribution"
).split()


def descendants(cls):
    return {cls}.union(*map(descendants, cls.__subclasses__()))


FAMILIES = {
    cls.__name__: cls
    for cls in sorted(descendants(dist.Distribution), key=lambda cls: cls.__name__)
    if cls.__module__.startswith("numpyro.distributions")
    and cls.__name__[0] != "_"
    and cls.__name__ not in LEFT_OUT
}


def arguments(name):
    cls, given = FAMILIES[name], BY_LAW.get(name, dict)()
    for key, parameter in list(inspect.signature(cls.__init__).parameters.items())[1:]:
        constraint = cls.arg_constraints.get(key)
        if key in given or (parameter.default is None) or not (constraint or key in BY_NAME):
            continue
        if key in BY_NAME:
            given[key] = BY_NAME[key]()
        else:
            onto = dist.biject_to(constraint)
            given[key] = onto(jnp.full(onto.inverse_shape((2,) * constraint.event_dim), 0.3))
    return {k: jnp.asarray(v) if isinstance(v, np.ndarray) else v for k, v in given.items()}


def failed(law):
    return [demand.parameter for demand in demands(law) if not np.all(demand.is_met)]


every_family = pytest.mark.parametrize("name", FAMILIES)


@pytest.mark.sweep
@every_family
def test_a_law_allows_its_own_draws_and_no_more_mass_than_1(name, key):
    law = FAMILIES[name](**arguments(name))
    x = law.sample(key, (50,))
    assert not failed(law) and np.all(is_inside(law, x))
    np.testing.assert_array_less(-np.inf, with_parts_confined(law).log_prob(x))
    if law.event_shape or name == "Delta":
        return
    if law.support.is_discrete:
        x, widths = jnp.arange(-9, 3000), 1
    else:
        t = (np.arange(200_000) + 0.5) / 200_000 - 0.5
        x, widths = jnp.asarray(np.tan(np.pi * t)), np.pi / np.cos(np.pi * t) ** 2 / t.size
    density = np.where(is_inside(law, x), np.exp(with_parts_confined(law).log_prob(x)), 0)
    has_atom = name.startswith("Hurdle") and not law.support.is_discrete
    np.testing.assert_allclose(
        np.sum(density * widths) + has_atom * np.mean(getattr(law, "gate", 0)), 1, atol=2e-3
    )


@pytest.mark.sweep
@every_family
def test_a_parameter_that_numpyro_would_refuse_is_named(name):
    cls, valid = FAMILIES[name], arguments(name)
    assert not failed(cls(**valid))
    for key in valid.keys() & cls.arg_constraints.keys():
        constraint = cls.arg_constraints[key]
        if C.is_dependent(constraint) or constraint in (C.circular, C.boolean):
            continue
        for value in (-valid[key], 5 * valid[key]):
            given = valid | {key: value}
            is_valid = np.all(constraint(value)) and given.get("low", -np.inf) < given.get(
                "high", np.inf
            )
            assert bool(failed(cls(**given))) != is_valid, key


@pytest.mark.sweep
@every_family
def test_a_missing_entry_has_its_own_law_and_the_others_have_none(name, key):
    law = FAMILIES[name](**arguments(name))
    if law.support.is_discrete or name in ("Delta", "ProjectedNormal", "SineSkewed"):
        return  # no latent site may have these
    y, is_seen = law.sample(key, (3,)), np.array([True, False, True])
    model = Model(
        lambda: numpyro.sample("y", law.expand([3]), obs=y, obs_mask=is_seen), (), {}, print
    )
    joint, (point,) = capture_joint(model, find_latents(model, [{}]))
    onto = bijection(law)
    z = point["y_unobserved"].reshape(onto.inverse_shape(law.event_shape))
    values = y.at[1].set(onto(z))
    expected = (
        with_parts_confined(law).log_prob(values).sum()
        + onto.log_abs_det_jacobian(z, onto(z)).sum()
    )
    np.testing.assert_allclose(joint(point).log_density, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("side", "inside"), [("Left", [False, True, True]), ("Right", [True, True, False])]
)
def test_a_censored_bound_may_lie_beyond_the_support(side, inside):
    law = getattr(dist, f"{side}CensoredDistribution")(dist.Uniform(), True)
    np.testing.assert_array_equal(is_inside(law, jnp.array([-1, 0.5, 2])), inside)


def test_a_masked_gap_in_a_shifted_law_has_a_finite_gradient():
    def log_prob(start):
        law = dist.TransformedDistribution(dist.Gamma(2.0), T.AffineTransform(start, 1.0))
        law = law.expand([2]).mask(np.array([True, False]))
        return with_parts_confined(law).log_prob(jnp.array([3.0, np.nan])).sum()

    np.testing.assert_allclose(jax.grad(log_prob)(1.0), 0.5)
