"""What a simulator says when it refuses a gradient: the user's line, and what to write instead."""

import jax

from jaxmc._src.base.trees import holds_floats
from jaxmc._src.core.gradients import MOVING_SUPPORT
from jaxmc._src.core.sampler import Sampler
from jaxmc._src.gradients.estimators import Composed
from jaxmc._src.simulators.flow import is_known
from jaxmc._src.tracing.derivatives import NO_PATHWISE_GRADIENT
from jaxmc._src.tracing.program import Op

SECOND_DERIVATIVE = (
    "A mean over a simulator has first derivatives only. For a second, take differences of "
    "gradients at nearby parameters, with one key."
)
JUMP_OUTSIDE = (
    "A parameter moves the result of a simulator directly, and that result must hold still, as it "
    "goes into a function that may jump or into a score. Move that function into the simulator, "
    "and give the simulator itself to jaxmc.expectation."
)
NOT_CLOSED_OVER = (
    "The plain numbers in a simulator's code have no gradient. Differentiate a function that "
    "takes the parameters and builds the simulator from them."
)
_PARAMETER = "a parameter that is being differentiated"


def is_discrete(law: Sampler) -> bool:
    """Whether the law's draws are integers or flags, and not made part by part."""
    return not isinstance(law, Composed) and not any(map(holds_floats, jax.tree.leaves(law.event)))


def jump(op: Op) -> str:
    """For a parameter that reaches an operation that may jump, through no draw that holds still."""
    line = op.origin.line
    if "_resample" in op.origin.calls:
        return (
            f"At {line}, {_PARAMETER} moves the weights of resampled indices, which have no "
            "gradient. Use jaxmc.resample_particles, or draw the indices from jaxmc.categorical."
        )
    if op.origin.is_from_foreign_draw:
        return (
            f"At {line}, {_PARAMETER} reaches a draw that is not jaxmc's, and may jump. Draw it "
            "with a law of jaxmc's, such as jaxmc.Bernoulli(p).sample(key), or with "
            "jaxmc.as_sampler(distribution).sample(key)."
        )
    if op.name == "while":
        return (
            f"At {line}, {_PARAMETER} enters a while_loop, whose length is unknown. Write it as a "
            "jax.lax.scan over the most steps that it may take, and keep the state as it is with "
            "jnp.where once it has ended."
        )
    if not is_known(op):
        return (
            f"At {line}, {_PARAMETER} reaches `{op.name}`, and jaxmc cannot tell whether that is "
            "continuous. If it is, wrap that step in jax.custom_jvp."
        )
    return (
        f"At {line}, {_PARAMETER} reaches `{op.name}`, which may jump, and no draw's score covers "
        "that. Put the parameter into a law: jaxmc.Normal(x + d, 1).sample(key) in place of "
        "x + d + noise. Or make a threshold a random choice: "
        "jaxmc.Bernoulli(logits=(x - threshold) / width).sample(key). Write a kink with "
        "jnp.maximum, jnp.minimum or jnp.abs."
    )


def tied(line: str, tie: str) -> str:
    """For a draw that needs its score, and shares its key."""
    return f"The draw at {line} {tie}. Its score gives the gradient only if it is independent."


def needs_score(line: str, cause: str | None) -> str:
    """For a draw that is differentiated along its path, where that would be wrong."""
    why = f"comes before {cause}" if cause else "is discrete"
    return (
        f"The draw at {line} {why}, so it has no pathwise gradient. Differentiate "
        "jaxmc.expectation(key, fn, simulator, n) with its default gradient, which uses the score."
    )


def refused(line: str, cause: str | None, text: str) -> str:
    """For a draw whose law refuses with this text."""
    if text == NO_PATHWISE_GRADIENT:
        return needs_score(line, cause)
    needs = f"The draw at {line} needs its score" + (
        f", as it comes before {cause}" if cause else ""
    )
    if text == MOVING_SUPPORT:
        return (
            f"{needs}. But {_PARAMETER} moves its support, which a score misses. Draw the outcome "
            "of the jump itself, as jaxmc.Bernoulli(law.sf(threshold)).sample(key), or use a law "
            "whose support stays put."
        )
    return f"{needs}. {text}" if cause else f"The draw at {line} has no gradient. {text}"
