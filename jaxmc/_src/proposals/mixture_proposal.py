"""The proposal that the ladder learns: a mixture of Student t laws in unbounded coordinates.

The number of components is a value and not a shape, and loops run over those in use. One compiled
program then serves any number of modes, and a single mode pays for a single component.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxmc._src.backend import control
from jaxmc._src.backend.fusion import materialize
from jaxmc._src.backend.linear import matmul
from jaxmc._src.backend.vectors import squared_lengths
from jaxmc._src.base.storage import formerly
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.base.trees import indices, select, take
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.random import Stream
from jaxmc._src.distributions.ellipsoids import Ellipsoids
from jaxmc._src.proposals.student_mixture import CAUCHY_DF, CORE_DF, draw_standard
from jaxmc._src.proposals.triangular import Triangular
from jaxmc._src.proposals.unbounding import UnboundedProposal, is_far_out
from jaxmc._src.tracing.evaluation import quickly


class Component(NamedTuple):
    """A shape, and the log of share times density at its centre, for each of its radial laws."""

    shape: Ellipsoids
    log_peaks: Array

    def log_terms(self, squares: Array) -> Array:
        """The same logarithms at these squared Mahalanobis distances, in a row for each law."""
        df = np.array([[CORE_DF], [CAUCHY_DF]], squares.dtype)
        largest = jnp.finfo(squares.dtype).max
        squares = jnp.where(squares < largest, squares, largest)[None]
        log_spread = jnp.log(1 + squares / df)
        return self.log_peaks[:, None] - (df + self.shape.center.size) / 2 * log_spread


class _Sum(NamedTuple):
    """The density so far, as `total * exp(top)`, and the least squared distance."""

    top: Array
    total: Array
    nearest: Array


class MixtureProposal(UnboundedProposal):
    """A mixture of Student t laws, of which the last may lie behind a triangular map.

    Attributes:
        center: the mode that was climbed to from the initial point, as a flat vector.
        shares: a row for the components' cores, and one for Cauchy laws of the same shapes.
        count: the components in use.
        num_direct: those that come before the map. If it is less than `count` the mixture was
            tempered, and its first component is the wide law that tempering starts from.
    """

    center: Array
    components: Ellipsoids
    shares: Array
    count: Array
    num_direct: Array
    transport: Triangular | None
    dependence: Array

    @property
    def is_tempered(self) -> Array:
        """Whether some components lie behind the map."""
        return self.num_direct < self.count

    @property
    def _method(self) -> str:
        def may_be(flag: Array) -> bool:
            return isinstance(flag, jax.core.Tracer) or bool(np.any(flag))

        if self.transport is not None and may_be(self.is_tempered):
            return "adaptive"
        return "mixture" if self.shares.shape[-1] > 1 and may_be(self.count > 1) else "student"

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        vectors, u = draw_standard(stream, self.layout.size, math.prod(shape), self.shares.dtype)
        # One uniform picks both the radial law and the component, from the Cauchy laws on.
        ordered = self.shares[::-1]
        before = (jnp.cumsum(ordered.ravel()).reshape(2, -1) - ordered).at[:, 0].set(-1)
        is_cauchy = u < ordered[0].sum()
        t, u, is_cauchy = materialize((vectors(is_cauchy), u, is_cauchy))

        def is_from(k: Array) -> Array:
            """Whether each point's component is this one, or a later one."""
            cauchy, core = materialize(before[:, k])
            return (u >= jnp.where(is_cauchy, cauchy, core))[None]

        def place(k: Array, y: Array) -> Array:
            own = materialize(take(self.components, k))
            return jnp.where(is_from(k), own.center[:, None] + matmul(own.axes, t), y)

        z = y = control.staged_range(0, self.count, place, t)
        if (transport := self.transport) is not None:
            y = control.cond(
                self.is_tempered,
                lambda: jnp.where(is_from(self.num_direct), transport.inverse(z), z),
                lambda: z,
            )
        return self.points(y, shape), report(shape)

    def component(self, k: Array) -> Component:
        """One of them. It is stored, since a gather would leave the loops that read it scalar."""
        shape = take(self.components, k)
        zero = jnp.zeros(1, self.shares.dtype)
        peaks = jnp.stack([shape.log_densities(zero, df)[0] for df in (CORE_DF, CAUCHY_DF)])
        return materialize(Component(shape, jnp.log(self.shares[:, k]) + peaks))

    def _seen_by(self, y: Array) -> Callable[[Array], tuple[Array, Array]]:
        """For a component's number, the points in its coordinates and the map's log-Jacobian."""
        direct = y, jnp.zeros_like(y[0])
        if self.transport is None:
            return lambda _: direct
        mapped = materialize(self.transport.forward(y))
        return lambda k: select(k < self.num_direct, direct, mapped)

    def log_terms(self, x: PyTree) -> Array:
        """The log of share times density at the points, along the axes of `shares`."""
        y, log_jacobian = self.columns(x)
        seen_by = self._seen_by(y)

        def terms(k: Array) -> Array:
            own, (z, log_stretch) = self.component(k), seen_by(k)
            shift = (log_stretch + log_jacobian)[None]
            return own.log_terms(squared_lengths(own.shape.whiten(z))) + shift

        return lax.map(terms, indices(self.shares.shape[1:])).swapaxes(0, 1)

    def log_density(self, x: PyTree) -> Array:
        flat = self.layout.ravel(x)
        value = logsumexp(self.log_terms(x), axis=(0, 1)).reshape(flat.shape[:-1])
        return self._without_gradient(jnp.where(jnp.isnan(flat).any(-1), jnp.nan, value))

    def _is_on_mass(self, k: Array) -> Array:
        """Whether a component was fitted to the target, and so says where its mass is.

        The wide law that tempering starts from was not. It also fills the spare rows for modes.
        """
        sizes = self.components.log_determinant
        is_wide = self.is_tempered & (k < self.num_direct) & (sizes[k] == sizes[0])
        return (self.shares[0, k] > 0) & ~is_wide

    def assess(self, x: PyTree) -> tuple[Array, Array]:
        y, log_jacobian = self.columns(x)
        seen_by = self._seen_by(y)

        def add(k: Array, so_far: _Sum) -> _Sum:
            own, (z, log_stretch) = self.component(k), seen_by(k)
            squares = materialize(squared_lengths(own.shape.whiten(z)))
            core, cauchy = materialize(quickly(Component.log_terms, own, squares))
            core, cauchy = core + log_stretch, cauchy + log_stretch
            top = materialize(jnp.maximum(so_far.top, jnp.maximum(core, cauchy)))
            # Stored apart, since XLA does not vectorise a loop that overwrites its own input.
            old, new = materialize(
                (jnp.exp(so_far.top - top), jnp.exp(core - top) + jnp.exp(cauchy - top))
            )
            nearest = jnp.minimum(so_far.nearest, jnp.where(self._is_on_mass(k), squares, jnp.inf))
            return _Sum(top, so_far.total * old + new, nearest)

        largest = jnp.full(y.shape[1], jnp.finfo(y.dtype).max, y.dtype)
        top, total, nearest = control.staged_range(
            0, self.count, add, _Sum(-largest, jnp.zeros_like(largest), largest)
        )
        log_q = top + jnp.log(total)
        shape = self.layout.ravel(x).shape[:-1]
        is_far = is_far_out(nearest, len(y))
        if self.unbounding.powers is not None:
            is_far |= self.unbounding.powers.is_far_out(y)
        return (log_q + log_jacobian).reshape(shape), is_far.reshape(shape)

    def _highlights(self) -> dict[str, Any]:
        return {"dimension": self.layout.size, "components": self.count}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Opens a pickle. Before format 4 it had two tables, which format 2 named otherwise."""
        renamed = {"straight": "direct", "bend": "transport", "curved": "transported"}
        fields = {renamed.get(name, name): value for name, value in fields.items()}
        if "direct" in fields:
            tables, stack = (fields.pop("direct"), fields.pop("transported")), fields["dependence"]
            sizes = np.cumsum([table.log_determinant.shape[-1] for table in tables])
            fields["components"] = jax.tree.map(lambda *p: jnp.concatenate(p, stack.ndim), *tables)
            fields["num_direct"], fields["count"] = (
                jnp.full(stack.shape, size, jnp.int32) for size in sizes
            )
            fields["center"] = fields["unbounding"].origin[..., 0]
        super().__setstate__(fields)


def either(
    is_tempered: Array, tempered: MixtureProposal, plain: MixtureProposal
) -> MixtureProposal:
    """The one or the other, for a trace. The shorter table is padded with unused components."""
    capacity = max(tempered.shares.shape[1], plain.shares.shape[1])

    def padded(own: MixtureProposal) -> MixtureProposal:
        num_spare = capacity - own.shares.shape[1]
        rows = np.minimum(np.arange(capacity), capacity - num_spare - 1)
        return own._replace(
            components=take(own.components, rows),
            shares=jnp.pad(own.shares, ((0, 0), (0, num_spare))),
            transport=tempered.transport,
            _seal=None,
        )

    return select(is_tempered, padded(tempered), padded(plain))


@formerly("Students")
def _from_students(shares: Array, cauchy_share: Array, **fields: Any) -> MixtureProposal:
    """Format 3 stored a mixture without a map as this."""
    parts = jnp.stack([1 - cauchy_share, cauchy_share], -1)
    fields |= {"shares": parts[..., None] * shares[..., None, :], "transport": None}
    proposal = object.__new__(MixtureProposal)
    proposal.__setstate__(fields | {"num_direct": fields["count"]})
    return proposal


@formerly("EitherProposal")
def _from_both(
    students: MixtureProposal, tempered: MixtureProposal, is_tempered: Array, **fields: Any
) -> MixtureProposal:
    """Format 3 stored both rungs of a traced call."""
    choose = either
    for _ in range(np.ndim(is_tempered)):
        choose = jax.vmap(choose)
    proposal = choose(is_tempered, tempered, students)
    proposal.__setstate__(vars(proposal) | fields)
    return proposal
