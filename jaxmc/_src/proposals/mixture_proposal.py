"""The proposal that `fit_proposal(method="adaptive")` builds.

It lives in unbounded coordinates, and has two groups of components. The direct ones are the wide
law that tempering starts from, and a Laplace fit at each mode that was climbed to. The transported
ones are learned from draws, behind a triangular transport map.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxmc._src.backend.fusion import keep
from jaxmc._src.base.struct import PyTree, Shape
from jaxmc._src.core.info import Info, report
from jaxmc._src.core.random import Stream
from jaxmc._src.distributions.ellipsoids import Ellipsoids
from jaxmc._src.numerics.search import rank
from jaxmc._src.proposals.student_mixture import CAUCHY_DF, CORE_DF, draw_standard
from jaxmc._src.proposals.triangular import Triangular
from jaxmc._src.proposals.unbounding import UnboundedProposal, is_remote


class MixtureProposal(UnboundedProposal):
    """A mixture of Student t laws, some of them behind a triangular map."""

    direct: Ellipsoids
    transport: Triangular
    transported: Ellipsoids
    shares: Array  # a row for the cores and one for the Cauchy laws; direct components first
    dependence: Array
    _method = "adaptive"

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Opens a pickle. Format 2 had other names for three fields."""
        renamed = {"straight": "direct", "bend": "transport", "curved": "transported"}
        super().__setstate__({renamed.get(name, name): value for name, value in fields.items()})

    @property
    def center(self) -> Array:
        """The mode that was climbed to, in unbounded coordinates, from the initial point."""
        return self.unbounding.origin[:, 0]

    @property
    def width(self) -> int:
        return self.shares.size * (self.layout.size + 2)

    def draw(self, stream: Stream, shape: Shape) -> tuple[PyTree, Info]:
        count, num_direct = self.shares.shape[1], len(self.direct.center)
        vectors, u = draw_standard(stream, self.layout.size, math.prod(shape), self.shares.dtype)
        choice = keep(rank(jnp.cumsum(self.shares.ravel())[:-1], u))
        t = keep(vectors(choice >= count))
        member = choice % count
        everyone = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), self.direct, self.transported
        )
        z = everyone.place(member, t)
        y = jnp.where((member < num_direct)[None], z, self.transport.inverse(z))
        return self.points(y, shape), report(shape)

    def log_terms(self, x: PyTree) -> tuple[Array, Array]:
        """The log-density of every core and Cauchy law at the points, and the squared distances."""
        y, log_jacobian = self.columns(x)
        z, log_stretch = self.transport.forward(y)
        groups = [
            (self.direct, self.direct.squares(y), log_jacobian + 0 * log_stretch),
            (self.transported, self.transported.squares(z), log_jacobian + log_stretch),
        ]
        terms = [
            [group.log_densities(squares, df) + shift[None] for group, squares, shift in groups]
            for df in (CORE_DF, CAUCHY_DF)
        ]
        stacked = jnp.stack([jnp.concatenate(row) for row in terms])
        squares = jnp.concatenate([squares for _, squares, _ in groups])
        return jnp.where(jnp.isnan(stacked), -jnp.inf, stacked), squares

    def log_density(self, x: PyTree) -> Array:
        flat = self.layout.ravel(x)
        value = logsumexp(self.log_terms(x)[0] + jnp.log(self.shares)[..., None], axis=(0, 1))
        value = jnp.where(jnp.isnan(flat).any(-1), jnp.nan, value.reshape(flat.shape[:-1]))
        return self._without_gradient(value)

    def assess(self, x: PyTree) -> tuple[Array, Array]:
        is_far = is_remote(self.log_terms(x)[1][1:], self.layout.size).all(0)
        return self.log_density(x), is_far.reshape(self.layout.ravel(x).shape[:-1])

    def _highlights(self) -> dict[str, Any]:
        return {"dimension": self.layout.size, "components": self.shares.shape[-1]}
