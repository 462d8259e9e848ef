"""All that you need to write a `Sampler` of your own. The library's samplers use the same parts.

The hooks are documented on `jaxmc.Sampler`, and docs/extending.md builds a sampler from them.
"""

from jaxmc._src.base.arguments import as_floats
from jaxmc._src.base.status import Outcome, checked, fail_if
from jaxmc._src.base.storage import restore
from jaxmc._src.base.struct import static
from jaxmc._src.conformance.suite import Conformance
from jaxmc._src.core.info import report, total
from jaxmc._src.core.knots import Knots
from jaxmc._src.core.loop import Proposals, collect, judge
from jaxmc._src.core.points import Points
from jaxmc._src.core.random import Bits, Stream
from jaxmc._src.core.retry import retry
from jaxmc._src.core.sampler import Gradients, draw_from
from jaxmc._src.core.seal import Sealed, sealed
from jaxmc._src.core.unrounded import Unrounded
from jaxmc._src.core.wrapper import Wrapper
from jaxmc._src.tracing.capture import capture
from jaxmc._src.tracing.derivatives import refuse_gradient

__all__ = [
    "Bits",
    "Conformance",
    "Gradients",
    "Knots",
    "Outcome",
    "Points",
    "Proposals",
    "Sealed",
    "Stream",
    "Unrounded",
    "Wrapper",
    "as_floats",
    "capture",
    "checked",
    "collect",
    "draw_from",
    "fail_if",
    "judge",
    "refuse_gradient",
    "report",
    "restore",
    "retry",
    "sealed",
    "static",
    "total",
]
