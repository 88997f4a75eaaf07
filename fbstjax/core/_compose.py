"""Keeps the pure functions working inside programs with stricter settings than JAX's defaults."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

Function = TypeVar("Function", bound=Callable[..., Any])


def composable(function: Function) -> Function:
    """Trace under standard dtype promotion, and let the compiler shard over explicit mesh axes.

    The kernels' loops start from unsharded zeros, which explicit axes would refuse to update.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        traced = (leaf for leaf in arrays.values() if isinstance(leaf, jax.core.Tracer))
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in traced)
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)

        def on(arrays: dict[int, Any]) -> Any:
            return function(*jax.tree.unflatten(tree, (dict(enumerate(leaves)) | arrays).values()))

        with jax.numpy_dtype_promotion("standard"):
            if mesh is None:
                return function(*arguments)
            with jax.sharding.use_abstract_mesh(mesh):
                automatic = jax.sharding.auto_axes(
                    on, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
                )
                return automatic(arrays)

    return call  # type: ignore[return-value]
