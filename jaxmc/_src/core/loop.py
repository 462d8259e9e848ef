"""The accept/reject loop that every sampler shares.

Each round proposes a fixed-shape block, and the loop ends when the output is full, a proposal
reveals a failure, or the counts show that acceptance is too low. A loop for each draw would
instead run as long as its unluckiest lane. There are two ways to place what is accepted:

- `collect` packs the accepted proposals of each block into the output. It suits identically
  distributed draws at any acceptance rate.
- `retry`, in the next module, gives every element its own proposals and revisits only those that
  failed. It suits high acceptance, and elements with parameters of their own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._src.backend.chunks import with_block_size
from jaxmc._src.backend.fusion import keep_threads, materialize
from jaxmc._src.backend.platform import by_platform
from jaxmc._src.base.status import Outcome, Status, fail_if
from jaxmc._src.base.struct import PyTree
from jaxmc._src.base.trees import put, size_of, take
from jaxmc._src.core.blocks import compact, pack, rows_of_32
from jaxmc._src.core.info import Info, info_of
from jaxmc._src.core.random import Stream
from jaxmc._src.core.stragglers import uneven_loop

T = TypeVar("T")

DEFAULT_MAX_TRIALS = 10_000  # at a lower acceptance, MCMC is nearly always the better method
MANY_DRAWS = 2**16  # from here on, set-up that speeds up each draw pays for itself
_THREADED = 2**14  # candidates; a smaller block is judged faster on one thread
ACCEPT, REJECT = -1, 0  # a positive verdict is the status of a failure


class Proposals(NamedTuple):
    """A block of candidates and what became of each.

    One small array holds every decision, so that the target is computed only once.

    Attributes:
        x: the candidates, along a leading axis.
        verdict: from `judge`.
        num_evaluations: the points at which the target was evaluated.
        outcome: that of the sampler that proposed them, if it can fail.
        num_proposals: how many count, if not all do.

    Examples:
        >>> x = jnp.array([0.2, 0.7])
        >>> jaxmc.extend.Proposals(x, jaxmc.extend.judge(x < 0.5)).verdict.shape
        (2,)
    """

    x: PyTree
    verdict: Array
    num_evaluations: ArrayLike = 0
    outcome: Outcome | None = None
    num_proposals: ArrayLike | None = None


def judge(is_accepted: Array, *failures: tuple[Array, Status]) -> Array:
    """Verdicts, from the accepted candidates and those that reveal a failure. The first wins.

    Args:
        is_accepted: a flag for each candidate.
        *failures: pairs of flags and the `Status` that they stand for.

    Examples:
        >>> x = jnp.array([0.2, 0.7, jnp.nan])
        >>> jaxmc.extend.judge(x < 0.5, (jnp.isnan(x), jaxmc.Status.NAN_DENSITY)).shape
        (3,)
    """
    verdict = jnp.where(is_accepted, np.int8(ACCEPT), np.int8(REJECT))
    for has_failed, status in reversed(failures):
        verdict = jnp.where(has_failed, np.int8(status), verdict)
    return verdict


def first_failure(x: PyTree, verdict: Array, worst: Array) -> Outcome:
    """The failure, if any, of the first candidate whose verdict is the highest, `worst`."""
    return fail_if(worst > 0, worst, point=take(x, jnp.argmax(verdict)))


def _tally(verdict: Array) -> tuple[Array, Array]:
    """How many are accepted, and the highest verdict."""

    def combine(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return a[0] + b[0], jnp.maximum(a[1], b[1])

    def on_gpu() -> tuple[Array, Array]:
        """One kernel more than `compact` takes, since it shares the words."""
        rows = rows_of_32(verdict)
        counts = lax.population_count(pack(rows == ACCEPT, axis=1)).astype(jnp.int32)
        return lax.reduce((counts, rows.max(1)), (np.int32(0), np.int8(REJECT)), combine, (0,))

    return by_platform(lambda: ((verdict == ACCEPT).sum(dtype=jnp.int32), verdict.max()), on_gpu)


class Counts(NamedTuple):
    """Candidates so far."""

    proposed: ArrayLike = 0
    evaluated: ArrayLike = 0
    accepted: ArrayLike = 0


class _Loop(NamedTuple):
    state: Any
    remaining: Array  # draws still to make
    counts: Array  # the fields of `Counts`
    lost: Array  # what rounding took from them, so that they never stall
    last: Proposals
    worst: Array  # the highest verdict in that block

    @staticmethod
    def start(state: Any, remaining: ArrayLike, blank: Proposals, counts: Counts) -> "_Loop":
        remaining = jnp.asarray(remaining, jnp.int32)
        return _Loop(state, remaining, _as_vector(counts), jnp.zeros(3), blank, jnp.int8(REJECT))

    def is_running(self, max_trials: int) -> Array:
        is_ok = (self.worst <= 0) & (self.last.outcome is None or self.last.outcome.is_ok)
        counts = Counts(*self.counts)
        # Chernoff: at an acceptance of 1 / max_trials, so few has a chance below exp(-20).
        expected = counts.proposed / float(max_trials)
        is_hopeless = jnp.less(counts.accepted, expected - jnp.sqrt(40 * expected))
        return (self.remaining > 0) & is_ok & ~is_hopeless

    def after(self, state: Any, block: Proposals, num_proposed: ArrayLike) -> "_Loop":
        chex.assert_tree_shape_prefix(block.x, block.verdict.shape)
        accepted, worst = _tally(block.verdict)
        if block.verdict.size >= _THREADED:
            accepted = keep_threads(accepted)
        added = self.lost + _as_vector(Counts(num_proposed, block.num_evaluations, accepted))
        counts = self.counts + added
        last = block._replace(num_evaluations=0, num_proposals=None)
        lost = added - (counts - self.counts)
        return _Loop(state, self.remaining - accepted, counts, lost, last, worst)

    def report(self, explain: "Explain") -> Info:
        outcome = (self.last.outcome or Outcome.ok()).then(
            explain(self.last.x, self.last.verdict, self.worst),
            fail_if(self.remaining > 0, Status.BUDGET_EXHAUSTED),
        )
        return info_of(outcome, *self.counts)


def _as_vector(counts: Counts) -> Array:
    return jnp.stack([jnp.asarray(count, float) for count in counts])


class _Collecting(NamedTuple):
    out: PyTree
    envelope: Any
    round: Array
    num_wanted: Array  # when the latest block was proposed


_NO_COUNTS = Counts()
Explain = Callable[[PyTree, Array, Array], Outcome]


def accept_reject_loop(
    step: Callable[[T, Array], tuple[T, Proposals, ArrayLike]],
    state: T,
    remaining: ArrayLike,
    blank: Proposals,
    max_trials: int = DEFAULT_MAX_TRIALS,
    explain: Explain = first_failure,
    counts: Counts = _NO_COUNTS,
) -> tuple[T, Proposals, Info]:
    """Runs `step(state, remaining) -> (state, block, num_proposed)` until the draws are made.

    It stops early when a proposal reveals a failure, or when the counts show beyond doubt that
    acceptance is below 1 / `max_trials`. Returns the last state, the last block and the report.
    `blank` stands for the block before the first, and `explain` turns a block's worst verdict into
    an outcome.
    """
    loop = uneven_loop(
        lambda loop: loop.is_running(max_trials),
        lambda loop: loop.after(*step(loop.state, loop.remaining)),
        _Loop.start(state, remaining, blank, counts),
    )
    return loop.state, loop.last, loop.report(explain)


def zeros(event: PyTree, size: int) -> PyTree:
    """Room for `size` candidates."""
    return jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), event)


def collect(
    stream: Stream,
    propose: Callable[[Stream, int], Proposals],
    event: PyTree,
    num_draws: int,
    *,
    built: Outcome,
    width: int = 1,
    max_trials: int = DEFAULT_MAX_TRIALS,
    explain: Callable[[Proposals], Outcome] | None = None,
) -> tuple[PyTree, Info]:
    """The first `num_draws` accepted candidates of `propose(stream, size)`.

    Args:
        stream: the random bits.
        propose: makes a block of independent candidates.
        event: the shapes and types of one candidate.
        num_draws: how many to collect.
        built: the outcome of the build. After a failure nothing is proposed.
        width: the size of the largest array made for one candidate.
        max_trials: the inverse of the lowest acceptance rate to put up with.
        explain: describes the failure, if there is one, in the last block. By default that is the
            first candidate to reveal one.

    Examples:
        >>> from jaxmc.extend import Outcome, Proposals, Stream, collect, judge
        >>> def positive(stream, size):
        ...     z = stream.draw((size,)).normal(jnp.float32)
        ...     return Proposals(z, judge(z > 0))
        >>> event = jax.ShapeDtypeStruct((), jnp.float32)
        >>> x, info = collect(Stream.of(key), positive, event, 10_000, built=Outcome.ok())
        >>> print(x.min() > 0, f"{info.acceptance_rate:.1f}")
        True 0.5
    """

    def explain_block(x: PyTree, verdict: Array, worst: Array) -> Outcome:
        return explain(Proposals(x, verdict)) if explain else first_failure(x, verdict, worst)

    def in_blocks_of(size: int) -> tuple[PyTree, Info]:
        x, _, info = collect_adapting(
            stream,
            lambda stream, _: (propose(stream, size), None),
            None,
            event,
            num_draws,
            size,
            built=built,
            max_trials=max_trials,
            explain=explain_block,
        )
        return x, info

    return with_block_size(in_blocks_of, num_draws, max(width, size_of(event)))


def collect_adapting(
    stream: Stream,
    propose: Callable[[Stream, T], tuple[Proposals, T]],
    envelope: T,
    event: PyTree,
    num_draws: int,
    size: int,
    *,
    built: Outcome,
    max_trials: int = DEFAULT_MAX_TRIALS,
    explain: Explain = first_failure,
) -> tuple[PyTree, T, Info]:
    """`collect`, where each block of `size` candidates may improve the envelope for the next.

    The accepted candidates of a block take the next free slots in order, and any surplus is
    dropped. No slot depends on a candidate's value, so the draws stay independent. The last
    envelope is returned too.
    """
    if num_draws == 0:
        return zeros(event, 0), envelope, info_of(built, 0)

    def step(so_far: Collection) -> Collection:
        return so_far.add(
            *propose(stream.at_round(so_far.loop.state.round), so_far.envelope), built
        )

    start = Collection.start(envelope, event, num_draws, size, built)
    end = uneven_loop(lambda so_far: so_far.is_running(max_trials), step, start)
    x, info = end.finish(explain)
    return x, end.envelope, info


class Collection(NamedTuple):
    """The state of `collect_adapting`, for a caller that runs the loop itself."""

    loop: _Loop

    @staticmethod
    def start(
        envelope: Any, event: PyTree, num_draws: int, size: int, built: Outcome
    ) -> "Collection":
        """With room for the draws, before the first block of `size` candidates."""
        state = _Collecting(
            zeros(event, num_draws), envelope, jnp.zeros((), jnp.uint32), jnp.int32(0)
        )
        blank = Proposals(zeros(event, size), jnp.zeros(size, jnp.int8), 0, built)
        return Collection(_Loop.start(state, num_draws, blank, _NO_COUNTS))

    @property
    def envelope(self) -> Any:
        """What the latest block left for the next."""
        return self.loop.state.envelope

    @property
    def _num_draws(self) -> int:
        return len(jax.tree.leaves(self.loop.state.out)[0])

    def is_running(self, max_trials: int) -> Array:
        """Whether another block is due."""
        return self.loop.is_running(max_trials)

    def add(self, block: Proposals, envelope: Any, built: Outcome) -> "Collection":
        """With the block's accepted candidates in the next free slots."""
        state, remaining, num_draws = self.loop.state, self.loop.remaining, self._num_draws
        block = block._replace(verdict=materialize(block.verdict), outcome=block.outcome or built)

        def place(spare: int) -> PyTree:
            position = compact(block.verdict == ACCEPT, num_draws - remaining, spare)
            if spare == num_draws:
                return jax.tree.map(
                    lambda old, new: old.at[position].set(new, mode="drop"), state.out, block.x
                )
            return jax.tree.map(lambda old, new: put(old, position, new), state.out, block.x)

        # A CPU writes rejected candidates to the last slot, until `finish`. A GPU drops them.
        last = num_draws - 1
        out = by_platform(lambda: place(last) if last else state.out, lambda: place(num_draws))
        proposed = block.verdict.size if block.num_proposals is None else block.num_proposals
        state = _Collecting(out, envelope, state.round + 1, remaining)
        return Collection(self.loop.after(state, block, proposed))

    def finish(self, explain: Explain) -> tuple[PyTree, Info]:
        """The draws and their report."""
        state, block, info = self.loop.state, self.loop.last, self.loop.report(explain)
        last = self._num_draws - 1

        def with_last_slot() -> PyTree:
            is_last = jnp.cumsum(block.verdict == ACCEPT) == state.num_wanted
            final = take(block.x, jnp.argmax(is_last) if block.verdict.size > 1 else 0)
            return jax.tree.map(lambda old, new: old.at[last].set(new), state.out, final)

        return by_platform(with_last_slot, lambda: state.out), info
