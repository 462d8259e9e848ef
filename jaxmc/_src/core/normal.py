"""The standard normal quantile, as polynomials that vectorise (after Giles 2011)."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxmc._src.backend.elementary import horner
from jaxmc._src.base.settings import entry_point
from jaxmc._src.tracing.evaluation import quickly

# Chebyshev interpolants of z / (2p - 1) for the quantile z, made by tools/fit_coefficients.py. With
# w = -log(4p(1 - p)), those for float32 are in w - 2.5 below w = 5, and, divided by sqrt(w), in
# 1 / sqrt(w) - 0.25 from there to w = 88. Those for float64 draws are in w - 3.125 below w = 6.25,
# and in sqrt(w) - 4.625 up to w = 45.
# fmt: off
_NORMAL_BODY = [
    2.12331347, 0.348802042, -0.00590762266, -0.00177165392, 0.000308663033, -7.0140634e-06,
    -4.8414389e-06, 6.58199614e-07, 2.26052225e-08, -1.23588275e-08, 6.60711032e-10,
]
_NORMAL_TAIL = [
    1.35756861, -0.280280118, 0.113983346, 0.799086029, -0.798945836, 8.71159751, 52.1504758,
    44.7096584, -1229.25503, -1556.26587, 12036.2076,
]
_DRAW_BODY = [
    2.338620710026593, 0.33963495870114085, -0.00853289917726757, -0.0010475115695030076,
    0.00026408204954264024, -1.9632852817479085e-05, -1.9310650328765146e-06, 5.988894294256318e-07,
    -4.111173507827262e-08, -5.8161415131622495e-09, 1.486649926123177e-09, -7.658591205111031e-11,
    -1.835296386245696e-11, 3.724433936330848e-12, -1.1464455824953867e-13, -5.735221444041998e-14,
    9.308290460578683e-15, 3.064593190079847e-17, -1.8253287748806957e-16, 1.5734249840893945e-17,
    1.5595624147452077e-18, -2.37408706321372e-19, -3.3408952670514297e-22,
]
_DRAW_TAIL = [
    6.32300147676719, 1.42877372435909, 0.0002534382340333337, -0.0005123373988272112,
    0.00017632829622013155, -4.769460531799756e-05, 1.2070128223523058e-05, -3.3569795401660143e-06,
    1.2688294231788304e-06, -6.507168908155649e-07, 3.578337232512689e-07, -1.7763467906681437e-07,
    7.279738703209077e-08, -2.2180457199495136e-08, 3.3850168952882487e-09, 1.1097060827622582e-09,
    -1.1012643668410767e-09, 4.6370056342366274e-10, -1.0855936251257372e-10,
    -6.854148722292054e-14, 1.1883077943373277e-11, -5.047691298289185e-12, 9.500381349712208e-13,
    2.315089278150847e-14, -7.656721059491351e-14, 2.977359165336554e-14, -5.152049608869061e-15,
    -5.829001357500609e-16, 4.0038923540077597e-16, -4.758968883144867e-17,
]
# fmt: on


def normal_draw(p: Array, run: Callable[..., Array] = quickly) -> Array:
    """`normal_quantile` for a drawn p, which is at least 2^-65 and is never differentiated.

    `run` evaluates the float64 logarithm.
    """
    if p.dtype == jnp.float32:
        return normal_quantile(p)
    w = -run(jnp.log, 4 * p * (1 - p))
    tail = horner(_DRAW_TAIL, jnp.sqrt(w) - 4.625)
    return (2 * p - 1) * jnp.where(w < 6.25, horner(_DRAW_BODY, w - 3.125), tail)


@jax.custom_jvp
def normal_quantile(p: Array) -> Array:
    """The standard normal quantile for p <= 1/2. The float32 form follows Giles (2011)."""
    if p.dtype != jnp.float32:
        return quickly(ndtri, p)
    w = -jnp.log(4 * p * (1 - p))
    root = lax.rsqrt(w)
    tail = horner(_NORMAL_TAIL, root - 0.25) * (w * root)
    z = (2 * p - 1) * jnp.where(w < 5, horner(_NORMAL_BODY, w - 2.5), tail)
    return jnp.where(p == 0, -jnp.inf, z)


@normal_quantile.defjvp
@entry_point
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = normal_quantile(*primals)
    return z, tangents[0] * (math.sqrt(2 * math.pi) * jnp.exp(z * z / 2))
