"""Monte Carlo samplers and estimators for log-densities written in JAX."""

from jaxmc import classic, extend, interop, plot
from jaxmc._src.adapters.custom import Custom
from jaxmc._src.adapters.foreign import as_sampler
from jaxmc._src.adapters.inverse_cdf import inverse_cdf
from jaxmc._src.base.status import SamplingError, SamplingWarning, Status, check
from jaxmc._src.combinators.compose import compose
from jaxmc._src.combinators.divergence import kl_divergence
from jaxmc._src.combinators.independent import independent
from jaxmc._src.combinators.mixture import mixture
from jaxmc._src.combinators.order_statistic import order_statistic
from jaxmc._src.combinators.sharded import sharded
from jaxmc._src.combinators.transform import transform
from jaxmc._src.combinators.truncate import truncate
from jaxmc._src.core.estimate import Estimate
from jaxmc._src.core.info import Info
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.core.sobol import sobol
from jaxmc._src.distributions.counts import (
    Bernoulli,
    Binomial,
    Geometric,
    NegativeBinomial,
    Poisson,
)
from jaxmc._src.distributions.elementary import (
    Cauchy,
    Exponential,
    Laplace,
    Logistic,
    Normal,
    Uniform,
)
from jaxmc._src.distributions.gamma import Beta, ChiSquared, Gamma, StudentT
from jaxmc._src.distributions.multinomial import Multinomial
from jaxmc._src.distributions.multivariate import (
    Dirichlet,
    MultivariateNormal,
    MultivariateStudentT,
)
from jaxmc._src.distributions.truncated_multivariate import TruncatedMultivariateNormal
from jaxmc._src.distributions.truncated_normal import TruncatedNormal
from jaxmc._src.distributions.von_mises import VonMises
from jaxmc._src.estimators.conditional import conditional_mc, random_sum_cdf
from jaxmc._src.estimators.expectation import expectation
from jaxmc._src.estimators.gradient_noise import gradient_estimate
from jaxmc._src.estimators.importance import importance, sir
from jaxmc._src.estimators.integrate.integrate import integrate
from jaxmc._src.estimators.rare_events.rare_event import tail_probability
from jaxmc._src.estimators.resampling import resample, resample_particles
from jaxmc._src.estimators.strata import Strata, grid_strata, quantile_strata
from jaxmc._src.estimators.stratified import stratified, systematic
from jaxmc._src.estimators.summary import summary
from jaxmc._src.estimators.weighted import WeightedSamples
from jaxmc._src.mcmc.chains import Chains
from jaxmc._src.mcmc.gibbs import gibbs
from jaxmc._src.mcmc.metropolis import metropolis
from jaxmc._src.mcmc.run import run_chains
from jaxmc._src.posteriors.front_door import from_logdensity, sample
from jaxmc._src.proposals.fit import fit_proposal
from jaxmc._src.proposals.laplace import find_mode
from jaxmc._src.proposals.tune import tune_proposal
from jaxmc._src.samplers.ars.ars import ars
from jaxmc._src.samplers.certified.certified import certified
from jaxmc._src.samplers.family.family import family
from jaxmc._src.samplers.inversion.discrete import discrete
from jaxmc._src.samplers.inversion.numerical import inversion
from jaxmc._src.samplers.rejection.accept_reject import accept_reject, uniform_in
from jaxmc._src.samplers.rejection.bound import Bound
from jaxmc._src.samplers.rejection.monahan import monahan
from jaxmc._src.samplers.rejection.ratio_of_uniforms import ratio_of_uniforms
from jaxmc._src.samplers.rejection.rejection import find_bound, rejection
from jaxmc._src.simulators.simulator import simulator
from jaxmc._src.tables.categorical import categorical
from jaxmc._src.tables.histogram import histogram, tabulated

__version__ = "0.1.0"

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Bound",
    "Cauchy",
    "Chains",
    "ChiSquared",
    "Custom",
    "Dirichlet",
    "Estimate",
    "Exponential",
    "Gamma",
    "Geometric",
    "Info",
    "Laplace",
    "Logistic",
    "Multinomial",
    "MultivariateNormal",
    "MultivariateStudentT",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Sampler",
    "SamplingError",
    "SamplingWarning",
    "Status",
    "Strata",
    "StudentT",
    "TruncatedMultivariateNormal",
    "TruncatedNormal",
    "Uniform",
    "VonMises",
    "WeightedSamples",
    "accept_reject",
    "ars",
    "as_sampler",
    "categorical",
    "certified",
    "check",
    "classic",
    "compose",
    "conditional_mc",
    "discrete",
    "expectation",
    "extend",
    "family",
    "find_bound",
    "find_mode",
    "fit_proposal",
    "from_logdensity",
    "gibbs",
    "gradient_estimate",
    "grid_strata",
    "histogram",
    "importance",
    "independent",
    "integrate",
    "interop",
    "inverse_cdf",
    "inversion",
    "kl_divergence",
    "metropolis",
    "mixture",
    "monahan",
    "order_statistic",
    "plot",
    "quantile_strata",
    "random_sum_cdf",
    "ratio_of_uniforms",
    "rejection",
    "resample",
    "resample_particles",
    "run_chains",
    "sample",
    "sharded",
    "simulator",
    "sir",
    "sobol",
    "stratified",
    "summary",
    "systematic",
    "tabulated",
    "tail_probability",
    "transform",
    "truncate",
    "tune_proposal",
    "uniform_in",
]
