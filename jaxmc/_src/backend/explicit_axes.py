"""Meshes with explicit axes, on which an array's layout is part of its type.

JAX then wants the layout of every gather, scatter and sort spelled out, and cannot `vmap` many of
them along such an axis. The library's code runs with the axes made automatic, so that the compiler
chooses the layouts.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxmc._src.backend.devices import is_sharded
from jaxmc._src.base.struct import PyTree

P = ParamSpec("P")
T = TypeVar("T")


def _explicit_mesh(types: Sequence[Any]) -> AbstractMesh | None:
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)]
    return None if is_sharded() else next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _brings_a_mesh(tree: PyTree) -> bool:
    """Whether some part splits its own work, and so decides the layout of the results."""

    def has_mesh(part: object) -> bool:
        return isinstance(getattr(part, "mesh", None), Mesh)

    return any(map(has_mesh, jax.tree.leaves(tree, is_leaf=has_mesh)))


def with_any_layout(fn: Callable[P, T]) -> Callable[P, T]:
    """Lets `fn` take split arrays. A result that ends in the shape of one is split like it."""

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        types = list(map(jax.typeof, arrays.values()))
        if (mesh := _explicit_mesh(types)) is None or _brings_a_mesh((args, kwargs)):
            return fn(*args, **kwargs)

        @jax.jit
        def run(arrays: dict[int, Any]) -> T:
            values = [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
            args, kwargs = jax.tree.unflatten(structure, values)
            return fn(*args, **kwargs)

        def layout(result: jax.ShapeDtypeStruct) -> PartitionSpec:
            for kind in types:
                if any(kind.sharding.spec) and result.shape[-kind.ndim :] == kind.shape:
                    return PartitionSpec(*[None] * (result.ndim - kind.ndim), *kind.sharding.spec)
            return PartitionSpec()

        with jax.sharding.use_abstract_mesh(mesh):
            automatic = functools.partial(jax.sharding.auto_axes, run)
            results = jax.eval_shape(automatic(out_sharding=PartitionSpec()), arrays)
            # An eager gradient would retype any values that it kept from the automatic part.
            return jax.checkpoint(automatic(out_sharding=jax.tree.map(layout, results)))(arrays)

    return call


def without_layouts(name: str, params: dict[str, Any]) -> dict[str, Any]:
    """A primitive's parameters, with the layout of its result left open."""
    if name == "sharding_constraint":
        return params
    return {k: None if isinstance(v, NamedSharding) else v for k, v in params.items()}


def other_mesh(types: Sequence[Any]) -> AbstractMesh | None:
    """The explicit mesh that these types were traced on, unless it is the present one."""
    mesh = _explicit_mesh(types)
    return None if mesh == jax.sharding.get_abstract_mesh() else mesh


def in_traced_layout(bind: Callable[..., T], args: Sequence[Any], types: Sequence[Any]) -> T:
    """Calls inner code that was traced for `types`, on their mesh."""
    if (mesh := other_mesh(types)) is None:
        return bind(*args)
    layouts = tuple(kind.sharding.spec for kind in types[: len(args)])
    return jax.sharding.explicit_axes(bind, axes=mesh.explicit_axes, in_sharding=layouts)(*args)
