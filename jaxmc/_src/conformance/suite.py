"""What every sampler must do."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike

from jaxmc._src.base.arguments import require_callable
from jaxmc._src.base.status import SamplingError, Status, check
from jaxmc._src.base.struct import PyTree, Shape, brief, is_built_in
from jaxmc._src.base.trees import describe, holds_floats, is_scalar, take
from jaxmc._src.conformance.gradients import audit_gradients
from jaxmc._src.conformance.one_law import audit_changes
from jaxmc._src.conformance.statistics import (
    assert_fits,
    assert_fits_integers,
    assert_independent,
    require,
)
from jaxmc._src.core.members import MissingMemberError
from jaxmc._src.core.sampler import Sampler, has_density

FEW, MANY = 2000, 150_000  # large batches take faster paths
_LEVELS = np.array([[1e-3, 0.02, 0.3], [0.5001, 0.9, 0.999]])  # of the quantiles that are checked


class Conformance:
    """Checks a family of samplers against its true CDF. A failed check raises `AssertionError`.

    Keys are fixed, and each statistical test has a false-alarm rate of 1e-6. `check_all` runs
    every check, in JAX's current precision.

    Args:
        build: maps one real parameter, which may be traced, to a sampler.
        cdf: maps the parameter and a NumPy array to the true CDF. Write it without the sampler's
            own code: with SciPy, say.
        parameters: two valid values of the parameter.
        view: maps draws, with any leading axes, to the numbers that `cdf` describes. It is needed
            unless draws are scalars.
        invalid: a value of the parameter that must fail, or `None`.
        is_traceable: false if `build` needs an eager call.

    Examples:
        >>> import numpy as np
        >>> cdf = lambda rate, x: -np.expm1(-rate * np.maximum(x, 0))
        >>> suite = jaxmc.extend.Conformance(jaxmc.Exponential, cdf, (2.0, 3.0))
        >>> suite.check_law()
        >>> sorted(suite.check_gradients())
        ['draws', 'expectation', 'probability']
    """

    def __init__(
        self,
        build: Callable[[PyTree], Sampler],
        cdf: Callable[[float, np.ndarray], np.ndarray],
        parameters: tuple[float, float],
        *,
        view: Callable[[PyTree], Array | np.ndarray] | None = None,
        invalid: float | None = math.nan,
        is_traceable: bool = True,
    ) -> None:
        require_callable("build", build)
        require_callable("cdf", cdf)
        if np.shape(parameters) != (2,):
            raise ValueError(f"parameters must be two numbers, not {brief(parameters)}.")
        self._build, self._cdf, self._view = build, cdf, view or (lambda x: x)
        self._first, self._second = map(float, parameters)
        self._has_view, self._invalid, self._is_traceable = view is not None, invalid, is_traceable
        self._sampler, self._key = build(self._first), jax.random.key(0)
        if not isinstance(self._sampler, Sampler):
            raise TypeError(f"build must return a Sampler, not {brief(self._sampler)}.")
        if view is None and not is_scalar(self._sampler.event):
            raise ValueError("The draws are not scalars, so pass view= to map each to a number.")

    def check_all(self) -> None:
        """Runs every check below."""
        for name, method in vars(Conformance).items():
            if name.startswith("check_") and name != "check_all":
                method(self)

    def check_law(self) -> None:
        """A large batch has the law, its report and type are right, and draws are independent."""
        x, info = self._sampler.sample_with_info(self._key, MANY)
        check(self._sampler)
        check(info)
        is_counted = 0 < info.acceptance_rate <= 1 and info.num_proposals >= MANY
        require(is_counted, f"{info} does not account for {MANY} draws.")
        require(
            describe(x) == self._expected((MANY,)), f"The draws are {describe(x)}, not `event`."
        )
        self._assert_law(x, self._first)
        values = np.asarray(self._view(x))
        for lag in (1, 32):  # neighbours, and lanes that share a word of flags
            pairs = values[: MANY // (2 * lag) * 2 * lag].reshape(-1, 2, lag)
            assert_independent(pairs[:, 0].ravel(), pairs[:, 1].ravel())
        assert_independent(values, self._view(self._sampler.sample(jax.random.key(1), MANY)))

    def check_functions(self) -> set[str]:
        """Whichever of `cdf`, `icdf` and the densities a scalar sampler has agree with the law.

        Returns the names of those that it has, so that a test can tell if one goes missing.
        """
        compared: set[str] = set()
        if self._has_view:
            return compared
        sampler, cdf = self._sampler, functools.partial(self._cdf, self._first)
        x = np.quantile(sampler.sample(self._key, MANY), _LEVELS, method="nearest")
        points = x.astype(float)
        tolerance = 5e-5 if sampler.float_type == np.float32 else 1e-8
        if holds_floats(x):
            step = 1e-6 * np.maximum(np.abs(points), np.ptp(points[:, 1]) / 100)
            log_density = np.log((cdf(points + step) - cdf(points - step)) / (2 * step))
        else:
            log_density = np.log(cdf(points) - cdf(points - 1))

        with contextlib.suppress(MissingMemberError):
            _assert_close("cdf", sampler.cdf(x), cdf(points), tolerance)
            compared.add("cdf")
        with contextlib.suppress(MissingMemberError):
            quantiles = np.asarray(sampler.icdf(_LEVELS.astype(sampler.float_type)), float)
            before = cdf(quantiles if holds_floats(x) else quantiles - 1)
            _assert_close(
                "cdf(icdf(u))", np.clip(_LEVELS, before, cdf(quantiles)), _LEVELS, tolerance
            )
            compared.add("icdf")
        # Differences of the CDF are good to about 1e-3 in its tails.
        with contextlib.suppress(MissingMemberError):
            _assert_close("log_prob", sampler.log_prob(x), log_density, 1e-3)
            compared.add("log_prob")
        with contextlib.suppress(MissingMemberError):
            offset = np.asarray(sampler.unnormalized_log_prob(x)) - log_density
            _assert_close("unnormalized_log_prob's constant", offset, offset.mean(), 1e-3)
            compared.add("unnormalized_log_prob")
        return compared

    def check_sample_and_log_prob(self) -> bool:
        """If there is a density, this gives the draws of `sample` and, away from any end, theirs.

        Returns whether there is one. The mean of minus those log-densities must be any `entropy`.
        """
        sampler = self._sampler
        if not has_density(sampler):
            return False
        x, log_prob = sampler.sample_and_log_prob(self._key, MANY)
        for a, b in zip(*map(jax.tree.leaves, (x, sampler.sample(self._key, MANY))), strict=True):
            np.testing.assert_allclose(a[:50], b[:50], rtol=1e-3, atol=1e-4)
        expected = sampler.log_prob(x)
        require(log_prob.shape == expected.shape, f"The log-densities have shape {log_prob.shape}.")
        miss = np.quantile(np.abs(log_prob - expected), 0.99)
        require(miss <= 1e-3, f"The log-densities are off by {miss:.3g}.")
        with contextlib.suppress(MissingMemberError, SamplingError):
            terms = np.asarray(log_prob, float)
            stderr = terms.std(0) / math.sqrt(MANY)
            is_near = np.abs(terms.mean(0) + sampler.entropy()) <= 5 * stderr + 1e-4
            require(
                is_near, f"The entropy is {sampler.entropy()}, but the draws' is {-terms.mean(0)}."
            )
        return True

    def check_one_law(self) -> set[str]:
        """After any change to its leaves, the draws, density and CDF agree, or it fails by name.

        Returns the changes that it survives, such as "weight decay".
        """
        return audit_changes(self._sampler, self._key, MANY)

    def check_shapes(self) -> None:
        """Draws have the leading axes asked for, also when there are none or no draws."""
        for shape in ((), (3,), (2, 4), (0,), (3, 0)):
            draw = functools.partial(Sampler.sample, key=self._key, shape=shape)
            found = describe(jax.eval_shape(draw, self._sampler))
            require(found == self._expected(shape), f"For shape {shape} the draws are {found}.")
        check(self._sampler.sample_with_info(self._key, 0)[1])

    def check_compilation(self) -> None:
        """A new value of the parameter compiles nothing, and is honoured."""
        self._build(self._first).sample(self._key, MANY)
        with compiles_nothing():
            x = self._build(self._second).sample(self._key, MANY)
        self._assert_law(x, self._second)

    def check_scan(self) -> None:
        """Single draws with legacy keys have the law, with the sampler as a `scan`'s carry."""

        @jax.jit
        def run(sampler: Sampler, keys: Array) -> tuple[Sampler, PyTree]:
            return lax.scan(lambda carried, key: (carried, carried.sample(key)), sampler, keys)

        sampler, x = run(self._sampler, jax.random.split(jax.random.PRNGKey(0), FEW))
        structures = {jax.tree.structure(each) for each in (sampler, self._sampler)}
        require(len(structures) == 1, "The sampler's structure changes as it passes through jit.")
        self._assert_law(x, self._first)

    def check_vmap(self) -> None:
        """A key gives the same draws eagerly and under `vmap`, and lanes are independent."""
        keys = jax.random.split(self._key, 2)
        batched = jax.vmap(lambda key: self._sampler.sample(key, FEW))(keys)
        eager = self._sampler.sample(keys[1], FEW)
        # Rounding may flip the odd decision, and so shift every later draw.
        for a, b in zip(jax.tree.leaves(eager), jax.tree.leaves(batched), strict=True):
            np.testing.assert_allclose(a[:50], b[1, :50], rtol=1e-3, atol=1e-4)
        self._assert_law(eager, self._first)
        assert_independent(*self._view(batched))

    def check_traced_build(self) -> None:
        """It builds under `jit` and `vmap`, where an invalid parameter spoils its lane alone."""
        if not self._is_traceable:
            return
        lanes = [self._first, math.nan if self._invalid is None else self._invalid, self._second]

        def draw(t: ArrayLike) -> PyTree:
            sampler = self._build(t)
            return *sampler.sample_with_info(self._key, FEW), sampler.status

        x, info, built = jax.device_get(jax.jit(jax.vmap(draw))(jnp.array(lanes)))
        for lane in (0, 2):
            check(take(info, lane))
            self._assert_law(take(x, lane), lanes[lane])
        if self._invalid is not None:
            failed = np.asarray(self._view(x)[1])
            # NaN draws are caught for any subclass, but only `validate` can name their cause.
            is_only_nan = info.status[1] == Status.NAN_DENSITY and built[1] == 0
            is_unnamed = is_only_nan and not is_built_in(type(self._sampler))
            require(
                info.status[1] != 0 and not is_unnamed,
                f"`validate` accepts the parameter {self._invalid}.",
            )
            require(np.isnan(failed) | (failed == -1), "A failed lane's draws are not NaN or -1.")

    def check_shard_map(self, num_draws: int = MANY) -> None:
        """Inside `shard_map`, each of up to two devices has its own key and its own parameter."""
        mesh = Mesh(np.array(jax.devices()[:2]), ("d",))
        split = PartitionSpec("d")
        ts = [self._first, self._second if self._is_traceable else self._first][: mesh.size]

        def draw(keys: Array, t: Array) -> PyTree:
            return self._at(t[0]).sample(keys[0], (1, num_draws))

        run = jax.jit(jax.shard_map(draw, mesh=mesh, in_specs=split, out_specs=split))
        x = jax.device_get(run(jax.random.split(self._key, mesh.size), jnp.array(ts)))
        for device, t in enumerate(ts):
            self._assert_law(take(x, device), t)

    def check_gpu_lowering(self) -> None:
        """It lowers for CUDA, and calls nothing back on the host."""
        draw = jax.jit(lambda key, t: self._at(t).sample(key, 2**20))
        text = jax.export.export(draw, platforms=["cuda"])(self._key, self._first).mlir_module()
        callbacks = re.findall(r"custom_call @(\S*callback\S*)", text)
        require(not callbacks, f"The sampler calls back to the host: {callbacks}.")

    def check_gradients(self) -> set[str]:
        """Each gradient in the parameter is right, or else refused. Returns those that are right.

        They are those of the "draws", of the "expectation" of a smooth function, and of a
        "probability" estimated by `expectation`.
        """
        draws = np.asarray(self._view(self._sampler.sample(self._key, MANY)))
        return audit_gradients(
            self._build, self._view, self._cdf, self._first, draws, self._is_traceable
        )

    def _at(self, t: Array) -> Sampler:
        return self._build(t) if self._is_traceable else self._sampler

    def _expected(self, shape: Shape) -> PyTree:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(shape + leaf.shape, leaf.dtype), self._sampler.event
        )

    def _assert_law(self, draws: PyTree, t: float) -> None:
        values = np.asarray(self._view(draws))
        fits = assert_fits if holds_floats(values) else assert_fits_integers
        fits(values, functools.partial(self._cdf, t))


def _assert_close(name: str, found: PyTree, expected: PyTree, tolerance: float) -> None:
    error = np.abs(np.asarray(found, float) - expected).max()
    require(error <= tolerance, f"{name} is off by {error:.3g}.")


@contextlib.contextmanager
def compiles_nothing() -> Iterator[None]:
    """Fails if the block compiles anything."""
    compilations = []

    def listen(event: str, duration_secs: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compilations.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    require(not compilations, f"These were compiled again: {compilations}.")
