"""Fast random bits, from the counter-based Philox4x32-10 generator (Salmon et al. 2011).

The user's key is the Philox key. The counter says which element, which round of a loop and which
part of an algorithm the bits are for, so splitting a stream costs nothing and any one element
can be drawn again later. The rounds are written out because `jax.random` returns only one of the
four words that each counter yields.
"""

import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxmc._src.backend.fusion import computed_together, varying_with
from jaxmc._src.backend.multiply import high_word
from jaxmc._src.backend.platform import GPU, known_platform
from jaxmc._src.base.struct import Shape, Struct, brief, static
from jaxmc._src.base.trees import indices
from jaxmc._src.core.normal import normal_draw
from jaxmc._src.tracing.capture import default_key

_MULTIPLIERS = np.array([0xD2511F53, 0xCD9E8D57], np.uint32)  # the paper's
_KEY_STEPS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)  # the golden ratio, and sqrt(3) - 1


@jax.jit
def philox(key: tuple[Array, Array], counter: tuple[Any, ...]) -> tuple[Array, ...]:
    """Four random words for every counter."""
    k0, k1 = key
    a, b, c, d = jnp.broadcast_arrays(*counter)
    for _ in range(10):
        a, b, c, d = (
            high_word(_MULTIPLIERS[1], c) ^ b ^ k0,
            _MULTIPLIERS[1] * c,
            high_word(_MULTIPLIERS[0], a) ^ d ^ k1,
            _MULTIPLIERS[0] * a,
        )
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return a, b, c, d


class Bits(NamedTuple):
    """Two random words for each element, which make one variate.

    Examples:
        >>> u = jaxmc.extend.Stream.of(key).draw((1000,)).uniform(jnp.float32)
        >>> print(u.min() > 0, u.max() < 1)
        True True
    """

    high: Array
    low: Array

    def uniform(self, dtype: DTypeLike) -> Array:
        """Uniform on the open interval (0, 1), with full precision near 0."""
        return jnp.minimum(_fraction(*self, dtype), 1 - jnp.finfo(dtype).epsneg)

    def tail(self, dtype: DTypeLike) -> tuple[Array, Array]:
        """A uniform as its distance in (0, 1/2] from the nearer end, and whether that end is 1.

        Both tails then reach probability 2^-65.
        """
        return _fraction(self.high & np.uint32(2**31 - 1), self.low, dtype), self.high >> 31 == 1

    def normal(self, dtype: DTypeLike) -> Array:
        """Standard normal."""
        p, is_upper = self.tail(dtype)
        return normal_draw(p) * jnp.where(is_upper, -1, 1).astype(dtype)

    def signed_tail(self, dtype: DTypeLike) -> Array:
        """`tail` as one array, which is negative where the nearer end is 1."""
        p, is_upper = self.tail(dtype)
        return jnp.where(is_upper, -p, p)

    def below(self, size: int) -> Array:
        """Uniform on 0, ..., size - 1, with a relative bias below size / 2^64."""
        n = np.uint32(size)
        fraction = self.high * n
        carry = fraction + high_word(self.low, n) < fraction
        return (high_word(self.high, n) + carry.astype(jnp.uint32)).astype(jnp.int32)


def _fraction(high: Array, low: Array, dtype: DTypeLike) -> Array:
    return (high.astype(dtype) + (low.astype(dtype) + 0.5) * 2.0**-32) * 2.0**-32


def as_key(key: Array) -> Array:
    """Checks that `key` is one typed or legacy PRNG key."""
    dtype = getattr(key, "dtype", None)
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not is_typed and not (dtype == np.uint32 and key.shape[-1:] in ((2,), (4,))):
        raise TypeError(
            f"key must be a JAX PRNG key, not {brief(key)}. Make one from a seed with "
            "jax.random.key(seed), and check the order of the arguments."
        )
    if key.ndim != (0 if is_typed else 1):
        raise ValueError(f"key must be one key, not a batch of shape {key.shape}. Use jax.vmap.")
    if is_typed and jax.debug_key_reuse.value:
        # The checker cannot follow our generator. Spend the key in its sight, and keep the bits.
        data = jax.random.key_data(key)
        jax.random.bits(key)
        return data
    return key


class Stream(Struct):
    """An indexable source of independent random bits.

    Asking twice gives the same bits, so give each use a `branch` of its own.

    Examples:
        >>> stream = jaxmc.extend.Stream.of(key)
        >>> x, y = (stream.branch(name).draw(()).normal(jnp.float32) for name in "xy")
        >>> print(x != y)
        True
    """

    key: tuple[Array, Array]
    round: Array | None
    path: int = static()

    @staticmethod
    def of(key: Array) -> "Stream":
        """The stream of a user's key."""
        is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        data = jax.random.key_data(key) if is_typed else key
        stream = Stream((data[0], data[-1]), None, 0).branch("root")
        for word in list(data)[1:-1]:
            stream = stream.at_round(word)
        return stream

    @staticmethod
    def fixed() -> "Stream":
        """The stream behind the scans that builders make, so that they need no key."""
        return Stream.of(jnp.array([1, 2], jnp.uint32))

    def branch(self, name: str | int) -> "Stream":
        """An independent stream for the part of an algorithm called `name`."""
        digest = hashlib.sha256(f"{self.path}/{name}".encode()).digest()
        return self._replace(path=int.from_bytes(digest[:8]))

    def at_round(self, number: ArrayLike) -> "Stream":
        """An independent stream for each round of a loop. Rounds may differ between elements."""
        stream = self.branch("round")
        if self.round is not None:
            stream = stream._replace(key=stream.words(np.uint32(0))[:2])
        return stream._replace(round=jnp.asarray(number).astype(jnp.uint32))

    def lanes(self, size: int) -> "Stream":
        """A batch of independent streams, for `vmap`."""
        return self._replace(key=self.branch("lanes").words(indices((size,)))[:2], round=None)

    def bits(self, index: Array, count: int, dtype: DTypeLike | None = None) -> list[Bits]:
        """`count` variates' worth of bits for every index.

        If `dtype` is float32, three variates share one counter: the last two get one word each.
        """
        if count == 3 and dtype == np.float32:
            a, b, c, d = self.branch(0).words(index)
            middle = jnp.asarray(np.uint32(2**31))
            return [Bits(a, b), Bits(c, middle), Bits(d, middle)]
        words = [w for i in range(0, count, 2) for w in self.branch(i).words(index)]
        return [Bits(*words[2 * i : 2 * i + 2]) for i in range(count)]

    def draw(self, shape: Shape) -> Bits:
        """Bits for one variate at every element of `shape`."""
        return self.at(indices(shape))

    def at(self, index: Array) -> Bits:
        """The bits that `draw` gives to the elements with these flat indices."""
        return Bits(*self.words(index)[:2])

    def keys(self, size: int) -> Array:
        """PRNG keys of JAX's default kind, for the user's functions."""
        num_words = jax.eval_shape(jax.random.key_data, default_key()).size
        words = self.branch("keys").words(indices((size,)))[:num_words]
        return jax.random.wrap_key_data(jnp.stack(words, axis=-1))

    def words(self, index: ArrayLike) -> tuple[Any, ...]:
        """The generator's four 32-bit words for every index. `at` takes the first two."""
        high, low = np.array(divmod(self.path, 2**32), np.uint32)
        number = np.uint32(0) if self.round is None else self.round
        key, index = self.key, jnp.asarray(index).astype(jnp.uint32)
        if self.round is not None and not self.round.ndim:
            # XLA makes a kernel of each scalar step: on a CPU those of the key, which it hoists out
            # of the loop, and on a GPU those of the round.
            if known_platform() == GPU:
                number = varying_with(index, self.round)
            else:
                key = varying_with(self.round, key[0]), varying_with(self.round, key[1])
        return philox(key, (index, high, number, low))


def stored_bits(stream: Stream, index: Array) -> Bits:
    """The first of `bits(index, 2)`, stored. `materialize` would run the generator twice."""

    @computed_together
    def as_floats() -> tuple[Array, Array]:
        high, low = stream.bits(index, 2)[0]
        return high.view(jnp.float32), low.view(jnp.float32)

    return Bits(*(word.view(jnp.uint32) for word in as_floats()))


def tails_and_coins(stream: Stream, index: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """A `signed_tail` and a uniform for every index, both from one counter."""
    position, coin = stream.bits(index, 2)
    return position.signed_tail(dtype), coin.uniform(dtype)


class BlockId(NamedTuple):
    """What sets a block's random bits. A build's blocks all have one seed, and so need no key."""

    number: ArrayLike
    seed: ArrayLike = np.array([1, 2], np.uint32)

    def stream(self, name: str) -> Stream:
        """The bits for one use."""
        return Stream.of(jnp.asarray(self.seed)).branch(name).at_round(self.number)
