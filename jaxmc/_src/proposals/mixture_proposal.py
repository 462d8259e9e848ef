"""The proposal that `fit_proposal(method="adaptive")` builds.

It lives in unbounded coordinates, and has two groups of components. The straight ones are the wide
law that tempering starts from, and a Laplace fit at each mode that was climbed to. The curved ones
are learned from draws, behind a triangular map.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxmc._src.backend.fusion import computed_once, keep
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.random import Stream
from jaxmc._src.numerics.search import rank
from jaxmc._src.proposals.student_mixture import CORE, TWIN, Ellipsoids, draw_standard
from jaxmc._src.proposals.triangular import Triangular
from jaxmc._src.proposals.unbounding import Unbounding
from jaxmc._src.samplers.rejection.proposing import LearnedProposal


class MixtureProposal(LearnedProposal):
    """A mixture of Student t laws, some of them bent by a triangular map."""

    unbounding: Unbounding
    straight: Ellipsoids
    bend: Triangular
    curved: Ellipsoids
    shares: Array  # of the cores in one row and of their twins in another, the straight ones first
    dependence: Array
    _method = "adaptive"

    @property
    def support(self) -> tuple[PyTree, PyTree]:
        """The ends `(low, high)` of the target's support."""
        endless = jnp.full_like(self.unbounding.origin, jnp.inf)
        low, high = self.unbounding.ends or (-endless, endless)
        return self.layout.unravel(low[:, 0]), self.layout.unravel(high[:, 0])

    @property
    def center(self) -> Array:
        """The mode that was climbed to, in unbounded coordinates, from the initial point."""
        return self.unbounding.origin[:, 0]

    @property
    def width(self) -> int:
        return self.shares.size * (self.layout.size + 2)

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        count, num_straight = self.shares.shape[1], len(self.straight.center)

        @computed_once
        def choose() -> Array:
            u = stream.branch("choice").draw((math.prod(shape),)).uniform(self.shares.dtype)
            return rank(jnp.cumsum(self.shares.ravel())[:-1], u)

        choice = choose()
        t = keep(draw_standard(stream, choice >= count, self.layout.size, self.shares.dtype))
        member = choice % count
        everyone = jax.tree.map(lambda *parts: jnp.concatenate(parts), self.straight, self.curved)
        z = everyone.place(member, t)
        y = jnp.where((member < num_straight)[None], z, self.bend.inverse(z))
        x = self.unbounding.inverse(y).T.reshape(*shape, self.layout.size)
        return self.layout.unravel(self._without_gradient(x)), report(shape)

    def columns(self, x: PyTree) -> tuple[Array, Array]:
        """Points in unbounded coordinates, as columns, and the log-Jacobians of that."""
        return self.unbounding.forward(self.layout.ravel(x).reshape(-1, self.layout.size).T)

    def log_terms(self, x: PyTree) -> tuple[Array, Array]:
        """The log-density of every core and twin at flattened points, and the squared distances."""
        y, log_jacobian = self.columns(x)
        z, log_bend = self.bend.forward(y)
        groups = [
            (self.straight, self.straight.squares(y), log_jacobian + 0 * log_bend),
            (self.curved, self.curved.squares(z), log_jacobian + log_bend),
        ]
        terms = [
            [group.log_densities(squares, df) + shift[None] for group, squares, shift in groups]
            for df in (CORE, TWIN)
        ]
        stacked = jnp.stack([jnp.concatenate(row) for row in terms])
        squares = jnp.concatenate([squares for _, squares, _ in groups])
        return jnp.where(jnp.isnan(stacked), -jnp.inf, stacked), squares

    def log_density(self, x: PyTree) -> Array:
        flat = self.layout.ravel(x)
        value = logsumexp(self.log_terms(x)[0] + jnp.log(self.shares)[..., None], axis=(0, 1))
        value = jnp.where(jnp.isnan(flat).any(-1), jnp.nan, value.reshape(flat.shape[:-1]))
        return self._without_gradient(value)

    def is_remote(self, x: PyTree) -> Array:
        # Ten standard deviations in the plane, and as unlikely in more dimensions.
        is_near = self.log_terms(x)[1][1:] < 100 + 4 * self.layout.size
        return ~is_near.any(0).reshape(self.layout.ravel(x).shape[:-1])

    def _highlights(self) -> dict[str, Any]:
        return {"dimension": self.layout.size, "components": self.shares.shape[-1]}
