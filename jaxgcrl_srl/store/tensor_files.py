"""Arrays on disk, as safetensors: a format that holds no code and reads the same under any JAX.

A run's state is written and read a slab at a time, which the library cannot do, so that neither the host nor the device
ever holds a second copy of the replay buffer.
"""

import functools
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util
from safetensors import numpy as safetensors

_SLAB_BYTES = 1 << 25
_LENGTH_BYTES = 8


def write_params(path: Path, params: dict[str, Any]) -> None:
    _write(path, traverse_util.flatten_dict(params, sep="/"))


def read_params(path: Path) -> dict[str, Any]:
    return traverse_util.unflatten_dict(safetensors.load(path.read_bytes()), sep="/")


def write_shards(path: Path, tree: Any) -> None:
    """This process's part of a pytree on the devices."""
    _write(
        path, {_key(name, shard.index): shard.data for name, leaf in _named(tree) for shard in leaf.addressable_shards}
    )


def read_shards(path: Path, shapes: Any, earlier_names: Mapping[str, str], optional: str = "?") -> Any:
    """The pytree that `shapes` describes, back on its devices. Raises ValueError if the file holds another.

    An array that the file lacks comes back as its shape alone, if its name starts with `optional`.
    """
    with path.open("rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(_LENGTH_BYTES), "little")))
        start = file.tell()

        def restore(name: str, leaf: Any) -> jax.Array:
            shape, shards = leaf.sharding.shard_shape(leaf.shape), []
            for device, index in leaf.sharding.addressable_devices_indices_map(leaf.shape).items():
                entry = header.get(_key(name, index)) or header.get(_key(earlier_names.get(name, name), index))
                if entry is None and name.startswith(optional):
                    return leaf
                if entry is None or (tuple(entry["shape"]), entry["dtype"]) != (shape, _dtype_name(leaf.dtype)):
                    raise ValueError(f"it has no {name} of shape {leaf.shape}")
                file.seek(start + entry["data_offsets"][0])
                shards.append(_read_onto(device, file, shape, leaf.dtype))
            return jax.make_array_from_single_device_arrays(leaf.shape, leaf.sharding, shards)

        return jax.tree.unflatten(jax.tree.structure(shapes), [restore(name, leaf) for name, leaf in _named(shapes)])


def _read_onto(device: Any, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    def read(shape: tuple[int, ...]) -> jax.Array:
        return jax.device_put(np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape), device)

    slabs = _slabs(shape, dtype)
    if len(slabs) == 1:
        # Copied on the device, because the loop donates these buffers and NumPy may own the first ones.
        return jnp.copy(read(shape))
    array = jax.jit(lambda: jnp.zeros(shape, dtype), out_shardings=jax.sharding.SingleDeviceSharding(device))()
    for first, count in slabs:
        array = _insert(array, read((count, *shape[1:])), first).block_until_ready()
    return array


@functools.partial(jax.jit, donate_argnums=0)
def _insert(array: jax.Array, slab: jax.Array, first: int) -> jax.Array:
    return jax.lax.dynamic_update_slice_in_dim(array, slab, first, axis=0)


def _write(path: Path, arrays: dict[str, Any]) -> None:
    # The widest types go first, so that every array is aligned.
    arrays = dict(sorted(arrays.items(), key=lambda item: (-item[1].dtype.itemsize, item[0])))
    header, end = {}, 0
    for name, array in arrays.items():
        offsets = [end, end := end + array.nbytes]
        header[name] = {"dtype": _dtype_name(array.dtype), "shape": list(array.shape), "data_offsets": offsets}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % _LENGTH_BYTES)
    with path.open("wb") as file:
        file.write(len(text).to_bytes(_LENGTH_BYTES, "little") + text)
        for array in arrays.values():
            slabs = _slabs(array.shape, array.dtype)
            for first, count in slabs:
                slab = array if len(slabs) == 1 else jax.lax.dynamic_slice_in_dim(array, first, count)
                file.write(np.asarray(slab).tobytes())


def _slabs(shape: tuple[int, ...], dtype: np.dtype) -> list[tuple[int, int]]:
    """(first row, number of rows)."""
    rows = shape[0] if shape else 1
    each = max(_SLAB_BYTES // max(math.prod(shape[1:]) * dtype.itemsize, 1), 1)
    return [(first, min(each, rows - first)) for first in range(0, max(rows, 1), each)]


def _dtype_name(dtype: np.dtype) -> str:
    return {"bool": "BOOL", "bfloat16": "BF16"}.get(dtype.name) or f"{dtype.kind.upper()}{8 * dtype.itemsize}"


def _named(tree: Any) -> Iterator[tuple[str, Any]]:
    for path, leaf in jax.tree_util.tree_leaves_with_path(tree):
        yield "/".join(str(step).strip(".[]'") for step in path), leaf


def _key(name: str, index: tuple[slice, ...]) -> str:
    """An array's name and the first row of the shard."""
    return f"{name}@{index[0].start or 0 if index else 0}"
