"""What a jaxpr and its equations look like, in each supported version of JAX."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

CALLS = ("jit", "pjit", "closed_call", "core_call", "eval_jaxpr")
CHECKPOINTS = ("checkpoint", "remat2")
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", *CHECKPOINTS)
RESHAPES = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze")
_TRUSTED = (jax.__path__[0], Path(__file__).parents[1])


def open_jaxpr(closed: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants, whether or not it is closed."""
    return (closed.jaxpr, closed.consts) if isinstance(closed, ClosedJaxpr) else (closed, ())


def inner_jaxprs(params: dict[str, Any]) -> Iterator[Any]:
    """The code among an equation's parameters."""
    for value in params.values():
        for item in value if isinstance(value, tuple | list) else (value,):
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield item


def is_trusted(source: str) -> bool:
    """Whether a function, given its source location, is JAX's or ours."""
    return any(f" at {folder}{os.sep}" in source for folder in _TRUSTED)


def name_of(equation: Any) -> str:
    """The primitive's name, or `custom:<name>` for a function of JAX's or of ours."""
    if "jvp_jaxpr_fun" in equation.params:
        function = open_jaxpr(equation.params["call_jaxpr"])[0].debug_info
        if is_trusted(function.func_src_info):
            return "custom:" + function.func_name.lstrip("_")
    return equation.primitive.name


def names_in(equations: Sequence[Any]) -> Iterator[str]:
    """The name of every equation, those of inner code included."""
    for equation in equations:
        yield name_of(equation)
        for inner in inner_jaxprs(equation.params):
            yield from names_in(open_jaxpr(inner)[0].eqns)


def largest_array(closed: Any) -> int:
    """The size of the largest array that some code makes."""
    eqns = open_jaxpr(closed)[0].eqns
    sizes = [math.prod(getattr(var.aval, "shape", ())) for eqn in eqns for var in eqn.outvars]
    inner = [largest_array(code) for eqn in eqns for code in inner_jaxprs(eqn.params)]
    return max([1, *sizes, *inner])
