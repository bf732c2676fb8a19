"""The devices that a run spans: environments, replay buffer and batch are split, and the networks repeated."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..errors import UserError
from ..networks.layers import joined
from .machine import describe_cores, gpu_names, host_memory

_AXIS = "devices"
SPLIT, REPEATED = PartitionSpec(_AXIS), PartitionSpec()


class Devices:
    def __init__(self, count: int, local: bool = False) -> None:
        """`local` takes them from this process alone."""
        hosts = 1 if local else jax.process_count()
        if count % hosts:
            raise UserError(
                f"--devices {count} counts the devices of all {hosts} processes, so {hosts} must divide it."
            )
        if count > jax.device_count():
            raise UserError(f"--devices {count} is more than the {jax.device_count()} that JAX sees.")
        by_host = [[device for device in jax.devices() if device.process_index == host] for host in range(hosts)]
        by_host = [jax.local_devices()] if local else by_host
        self.count = count
        self.mesh = Mesh(np.array([device for own in by_host for device in own[: count // hosts]]), (_AXIS,))
        self.split, self.repeated = NamedSharding(self.mesh, SPLIT), NamedSharding(self.mesh, REPEATED)

    def each(
        self, function: Callable[..., Any], *arguments: PartitionSpec, result: PartitionSpec = SPLIT
    ) -> Callable[..., Any]:
        """Runs `function(key, *arguments)` on each device's own share, with its own key, and joins the results."""
        if self.count == 1:
            return function

        def with_own_key(key: jax.Array, *shares: Any) -> Any:
            return function(jax.random.fold_in(key, jax.lax.axis_index(_AXIS)), *shares)

        return _shard_map()(with_own_key, mesh=self.mesh, in_specs=(REPEATED, *arguments), out_specs=result)

    def whole(self, tree: Any) -> Any:
        """Tells the compiler that every device is to hold all of these traced arrays."""
        return tree if self.count == 1 else jax.lax.with_sharding_constraint(tree, self.repeated)

    def put(self, numbers: Any) -> jax.Array:
        """On every device."""
        array = np.array(numbers, dtype=np.uint32)
        return jax.make_array_from_callback(array.shape, self.repeated, lambda _: array)

    def describe(self) -> str:
        device = self.mesh.local_devices[0]
        kind = f"CPU, {describe_cores()}" if device.platform == "cpu" else device.device_kind
        return kind if self.count == 1 else f"{self.count} devices ({kind})"

    def memory(self) -> int:
        """The bytes that one device can hold. Of a GPU, that is the fraction which JAX may take."""
        local = self.mesh.local_devices
        return (local[0].memory_stats() or {}).get("bytes_limit") or host_memory() // len(local)


def mean_of_devices(tree: Any) -> Any:
    """Within `Devices.each`, the mean over the devices, which meet once for all the arrays. Elsewhere, the tree."""
    if not _is_within_each():
        return tree
    numbers = joined(*(leaf.ravel() for leaf in jax.tree.leaves(tree)))
    return ravel_pytree(tree)[1](jax.lax.pmean(numbers, _AXIS))


def rows_of_devices(rows: jax.Array) -> jax.Array:
    """Within `Devices.each`, the rows of all the devices. Elsewhere these are all there are."""
    return jax.lax.all_gather(rows, _AXIS, tiled=True) if _is_within_each() else rows


def _is_within_each() -> bool:
    try:
        jax.lax.axis_index(_AXIS)
    except NameError:
        return False
    return True


def _shard_map() -> Callable[..., Any]:
    if hasattr(jax, "shard_map"):
        return functools.partial(jax.shard_map, check_vma=False)
    from jax.experimental.shard_map import shard_map

    return functools.partial(shard_map, check_rep=False)


def to_host(tree: Any) -> Any:
    """A copy of arrays that every device holds whole. It outlives the next iteration, which reuses their memory."""
    return jax.tree.map(lambda leaf: np.array(leaf.addressable_data(0)), tree)


def is_first_process() -> bool:
    """The one that writes the logs."""
    return jax.process_index() == 0


def largest_of_all_processes(*numbers: int) -> list[int]:
    """How processes agree on a decision, such as to save or to stop. It is also a barrier."""
    if jax.process_count() == 1:
        return [int(number) for number in numbers]
    devices, largest = _one_device_of_each_process()
    own, shape = np.array([numbers], dtype=np.int32), (devices.count, len(numbers))
    return to_host(largest(jax.make_array_from_callback(shape, devices.split, lambda _: own))).tolist()


@functools.cache
def _one_device_of_each_process() -> tuple[Devices, Callable[[jax.Array], jax.Array]]:
    """JAX's own gather connects every local device to its peers at once, which can time out on CPUs."""
    devices = Devices(jax.process_count())
    return devices, jax.jit(functools.partial(jnp.max, axis=0), out_shardings=devices.repeated)


def join_processes(coordinator: str, processes: int, process_id: int, devices: int) -> None:
    """Starts `jax.distributed`, with CPUs able to exchange arrays too."""
    old_flag = "jax_cpu_enable_gloo_collectives"
    if "jax_cpu_collectives_implementation" not in jax.config.values:
        jax.config.update(old_flag, True)
    # Under Slurm, JAX would otherwise give each process one GPU.
    own = own_gpus(process_id, devices // processes, len(gpu_names()))
    jax.distributed.initialize(coordinator, processes, process_id, local_device_ids=own)


def own_gpus(process_id: int, each: int, visible: int) -> list[int]:
    """Which of the visible GPUs a process takes. With no launcher, a host's processes have adjacent numbers."""
    ranks = (os.environ.get(name) for name in ("SLURM_LOCALID", "OMPI_COMM_WORLD_LOCAL_RANK", "LOCAL_RANK"))
    first = int(next(filter(None, ranks), process_id)) % max(visible // each, 1) * each
    return list(range(first, first + each))
