"""Arrays on disk, as safetensors: a format that holds no code and reads the same under any JAX."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
from flax import traverse_util
from safetensors.numpy import load_file, save_file

from .algorithm import Params


def write_params(path: Path, params: Params) -> None:
    _write(path, traverse_util.flatten_dict(params, sep="/"))


def read_params(path: Path) -> Params:
    return traverse_util.unflatten_dict(load_file(path), sep="/")


def write_shards(path: Path, tree: Any) -> None:
    """This process's part of a pytree on the devices. On a CPU it is written from where it lies, without a copy."""
    shards = {_key(name, shard.index): shard.data for name, leaf in _named(tree) for shard in leaf.addressable_shards}
    _write(path, shards)


def read_shards(path: Path, shapes: Any) -> Any:
    """The pytree that `shapes` describes, back on its devices. Raises ValueError if the file holds another."""
    with safetensors.safe_open(path, framework="numpy") as file:
        stored = set(file.keys())

        def restore(name: str, leaf: Any) -> jax.Array:
            def shard(index: Any) -> np.ndarray:
                array = file.get_tensor(_key(name, index)) if _key(name, index) in stored else None
                if array is None or (array.shape, array.dtype) != (leaf.sharding.shard_shape(leaf.shape), leaf.dtype):
                    raise ValueError(f"it has no {name} of shape {leaf.shape}")
                return array

            # Copied on the device, because the loop donates these buffers and NumPy may own the first ones.
            return _copy(jax.make_array_from_callback(leaf.shape, leaf.sharding, shard)).block_until_ready()

        return jax.tree.unflatten(jax.tree.structure(shapes), [restore(name, leaf) for name, leaf in _named(shapes)])


def _copy(array: jax.Array) -> jax.Array:
    return jax.jit(jax.numpy.copy, out_shardings=array.sharding)(array)


def _write(path: Path, arrays: dict[str, Any]) -> None:
    try:
        save_file({name: np.asarray(array, order="C") for name, array in arrays.items()}, path)
    except safetensors.SafetensorError as error:
        raise OSError(str(error)) from error


def _named(tree: Any) -> Iterator[tuple[str, Any]]:
    for path, leaf in jax.tree_util.tree_leaves_with_path(tree):
        yield "/".join(str(step).strip(".[]'") for step in path), leaf


def _key(name: str, index: tuple[slice, ...]) -> str:
    """An array's name and the first row of the shard."""
    return f"{name}@{index[0].start or 0 if index else 0}"
