"""What a jaxpr and its equations look like, in each supported version of JAX."""

import math
import operator
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive

Code: TypeAlias = Jaxpr | ClosedJaxpr


class Equation(Protocol):
    """What a jaxpr's equation and an `Op` have in common."""

    @property
    def primitive(self) -> Primitive: ...

    @property
    def params(self) -> dict[str, Any]: ...


CALLS = ("jit", "pjit", "closed_call", "core_call", "eval_jaxpr")
CHECKPOINTS = ("checkpoint", "remat2")
# Functions of jax.numpy that an analysis may want to see whole.
TABLE_CALLS = ("jit:interp", "jit:searchsorted")
WITH_REFERENCES = "code_with_new_ref"  # the primitive that `references.as_one_call` makes
ELEMENTWISE_DRAWS = "jaxmc_elementwise_draws"  # the named laws' loops, in `core/elementwise.py`
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", *CHECKPOINTS)
RESHAPES = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze")
ELEMENTWISE = frozenset(
    "abs add and convert_element_type cos div eq erf exp expm1 ge gt integer_pow is_finite le "
    "lgamma log log1p logistic lt max min mul ne neg not or pow reduce_precision rsqrt select_n "
    "sign sin sqrt square sub tanh".split()
)
ANY_ELEMENTWISE = ELEMENTWISE | frozenset(
    """
    acos acosh add_any asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp cosh
    digamma erf_inv erfc exp2 floor igamma igammac nextafter one_minus_square polygamma
    regularized_incomplete_beta rem round sinh stage tan xor zeta
    """.split()
)
REDUCTIONS = frozenset(
    "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum".split()
)
ACCUMULATIONS = frozenset("cumlogsumexp cummax cummin cumprod cumsum".split())
SCATTERS = ("scatter", "scatter-add")
# Primitives that only move numbers about, with how many leading operands are those numbers.
MOVES = dict.fromkeys(("concatenate", "stack"), 2**30) | {"dynamic_update_slice": 2, "pad": 2}
MOVES |= dict.fromkeys(
    "broadcast_in_dim copy dynamic_slice gather reshape rev slice split squeeze stop_gradient "
    "tile transpose unstack".split(),
    1,
)
# The other primitives on floats that are known to be continuous wherever they are finite.
CONTINUOUS = frozenset(
    """
    abs acos acosh acospi add add_any all_gather all_to_all asin asinh asinpi atan atanh atanpi
    bessel_i0e bessel_i1e cbrt cholesky cholesky_update clamp complex conj conv_general_dilated
    convert_element_type cos cosh cospi cumlogsumexp cummax cummin cumprod cumsum
    custom_linear_solve debug_callback debug_print device_put digamma div dot_general eig eigh erf
    erf_inv erfc exp exp2 exp2m1 expm1 fft fma fmuladd hessenberg householder_product igamma
    igamma_grad_a igammac imag integer_pow lgamma log log1p log2 log2p1 logistic lu max min mul name
    neg nextafter one_minus_square optimization_barrier ormqr pmax pmin polygamma polynomial pow
    ppermute psum psum_invariant qr random_gamma random_gamma_grad real reduce_max reduce_min
    reduce_precision reduce_prod reduce_sum reduce_window_max reduce_window_min reduce_window_sum
    regularized_incomplete_beta reshard rsqrt scatter scatter-add scatter-max scatter-min
    scatter-mul scatter-sub schur select_n sharding_constraint sin sinh sinpi sort sqrt square stage
    sub svd symmetric_product tan tanh tanpi top_k triangular_solve tridiagonal tridiagonal_solve
    zeta CheckpointName CustomRoot Einsum Ldexp
    """.split()
)
# Those that make finite numbers from finite ones, unless the numbers are huge.
ALWAYS_FINITE = frozenset(
    """
    abs add add_any atan clamp convert_element_type cos cummax cummin cumsum dot_general erf erfc
    logistic max min mul neg reduce_max reduce_min reduce_sum scatter scatter-add select_n sin sort
    square stage sub tanh custom:logaddexp custom:relu
    """.split()
).union(MOVES)
# Those from which no function can be built that is constant in one region and not in another.
NEVER_FLAT = frozenset(
    """
    add add_any convert_element_type cos cumsum div dot_general integer_pow log log1p mul neg
    reduce_sum rsqrt sin sqrt square stage sub
    """.split()
).union(MOVES)
_TYPICAL_PASSES = 10  # of a loop of unknown length
_TRUSTED = (jax.__path__[0], Path(__file__).parents[1])


def open_jaxpr(closed: Code) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants, whether or not it is closed."""
    return (closed.jaxpr, closed.consts) if isinstance(closed, ClosedJaxpr) else (closed, ())


def inner_jaxprs(params: dict[str, Any]) -> Iterator[Code]:
    """The code among an equation's parameters."""
    for value in params.values():
        for item in value if isinstance(value, tuple | list) else (value,):
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield item


def is_trusted(source: str) -> bool:
    """Whether a function, given its source location, is JAX's or ours."""
    return any(f" at {folder}{os.sep}" in source for folder in _TRUSTED)


def is_ours(source: str) -> bool:
    """Whether a function, given its source location, is this library's."""
    return f" at {_TRUSTED[1]}{os.sep}" in source


def is_self_contained(source: str) -> bool:
    """Whether a function is trusted, and not one of JAX's that wrap a user's code or rules."""
    maths = r"_src.(numpy|nn|scipy.(special|stats)|lax.other)"
    return is_ours(source) or (is_trusted(source) and bool(re.search(maths, source)))


def source_of(call: Equation) -> str:
    """The source location of the function that an equation calls."""
    return str(open_jaxpr(next(inner_jaxprs(call.params)))[0].debug_info.func_src_info)


def is_solver(source: str) -> bool:
    """Whether a function is JAX's `odeint`, whose derivative follows from the code that it runs."""
    return is_trusted(source) and bool(re.search(r"experimental.ode\.py", source))


def name_of(equation: Equation) -> str:
    """The primitive's name, `custom:<name>` for a function of JAX's or ours, or a table call's."""
    params = equation.params
    if "_prim" in params:  # JAX 0.12 wraps its high-level primitives in one
        return type(params["_prim"]).__name__
    if "jvp_jaxpr_fun" in params:
        function = open_jaxpr(params["call_jaxpr"])[0].debug_info
        if is_trusted(function.func_src_info):
            return "custom:" + function.func_name.lstrip("_")
    if params.get("name") in ("_interp", "searchsorted") and _is_table_call(params["jaxpr"]):
        return "jit:" + params["name"].lstrip("_")
    if equation.primitive.name == "scatter" and params.get("update_jaxpr") is not None:
        return "scatter_apply"  # which runs any function of the user's
    return equation.primitive.name


def _is_table_call(closed: Code) -> bool:
    """Whether this is `searchsorted` or `interp` on one table, and not a derivative or a batch."""
    jaxpr = open_jaxpr(closed)[0]
    shapes, results = ([var.aval.shape for var in side] for side in (jaxpr.invars, jaxpr.outvars))
    if not is_trusted(jaxpr.debug_info.func_src_info) or len(shapes) < 2:
        return False
    if len(shapes) == 2:
        return len(shapes[0]) == 1 and results == shapes[1:]
    names = set(names_in(jaxpr.eqns))
    is_plain = "jit:searchsorted" in names and "rem" not in names  # a period takes a remainder
    return is_plain and len(shapes[1]) == 1 and shapes[2] == shapes[1] and results == shapes[:1]


def names_in(equations: Sequence[Equation]) -> Iterator[str]:
    """The name of every equation, those of inner code included."""
    for equation in equations:
        yield name_of(equation)
        for inner in inner_jaxprs(equation.params):
            yield from names_in(open_jaxpr(inner)[0].eqns)


def largest_array(closed: Code) -> int:
    """The size of the largest array that some code makes."""
    eqns = open_jaxpr(closed)[0].eqns
    sizes = [math.prod(getattr(var.aval, "shape", ())) for eqn in eqns for var in eqn.outvars]
    inner = [largest_array(code) for eqn in eqns for code in inner_jaxprs(eqn.params)]
    return max([1, *sizes, *inner])


def inner_cost(equation: Equation) -> int:
    """The total size of the arrays that an equation's inner code makes."""
    eqns = [eqn for code in inner_jaxprs(equation.params) for eqn in open_jaxpr(code)[0].eqns]
    sizes = [math.prod(getattr(var.aval, "shape", ())) for eqn in eqns for var in eqn.outvars]
    is_open = equation.primitive.name == "while"
    num_passes = _TYPICAL_PASSES if is_open else equation.params.get("length", 1)
    return num_passes * (sum(sizes) + sum(map(inner_cost, eqns))) if eqns else 0


def with_copied_arrays(value: object) -> Any:
    """Parameters of an equation, with a copy of every NumPy array that their code closes over.

    JAX keeps a reference to such an array, and would compile whatever it holds by then.
    """
    if isinstance(value, dict | tuple | list):
        items = value.values() if isinstance(value, dict) else value
        copies = [with_copied_arrays(item) for item in items]
        if all(map(operator.is_, copies, items)):
            return value
        if isinstance(value, dict):
            return dict(zip(value, copies, strict=True))
        return getattr(value, "_make", type(value))(copies)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    jaxpr, consts = open_jaxpr(value)
    params = with_copied_arrays([eqn.params for eqn in jaxpr.eqns])
    is_same = all(new is eqn.params for new, eqn in zip(params, jaxpr.eqns, strict=True))
    copies = [x if isinstance(x, jax.Array) else np.array(x) for x in consts]
    if is_same and all(map(operator.is_, copies, consts)):
        return value
    eqns = [eqn.replace(params=new) for new, eqn in zip(params, jaxpr.eqns, strict=True)]
    jaxpr = jaxpr.replace(eqns=eqns)
    return ClosedJaxpr(jaxpr, copies) if isinstance(value, ClosedJaxpr) else jaxpr
