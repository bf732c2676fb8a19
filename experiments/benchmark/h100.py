"""Compiles the programs of a `paper` run for an H100, on any machine, and counts their kernels and memory.

python experiments/benchmark/h100.py [--envs ant_big_maze ...] [--depths 4 ...]

Nothing runs. It needs current JAX and `pip install 'jax[cuda12-local]' nvidia-cuda-nvcc-cu12`.
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"
# Autotuning times kernels on a device.
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"

import re
import warnings
from collections.abc import Iterator
from importlib import metadata
from typing import Any
from unittest import mock

import jax
import tyro
from jax.experimental import topologies

from jaxgcrl_srl import cli, make_env
from jaxgcrl_srl.settings.merge import resolve
from jaxgcrl_srl.training.devices import Devices
from jaxgcrl_srl.training.seeds import SeedStack
from jaxgcrl_srl.training.trainer import Trainer

_MEMORY, _SEEDS = 84_929_347_584, 8
_H100 = f"""
gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 clock_rate_ghz: 1.98
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: {_MEMORY}
  cuda_compute_capability {{ major: 9 }}
}}
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info {{ major: 9 minor: 7 }} runtime_version {{ major: 12 minor: 8 patch: 0 }}
"""


def main(
    envs: tuple[str, ...] = ("ant_big_maze", "humanoid", "arm_push_easy"), depths: tuple[int, ...] = (4, 32)
) -> None:
    """A kernel in a loop counts once. Fails if a program does not compile, or if storing copies the replay buffer."""
    _check_plugin()
    cli.tune_process()
    warnings.filterwarnings("ignore", "Brax System, pip")
    jax.config.update("jax_enable_compilation_cache", False)
    gpus = topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1").devices
    print(f"JAX {jax.__version__}\n{'environment':16}{'program':22}{'kernels':>8}{'temporary MB':>14}", flush=True)
    with mock.patch("jax.default_backend", lambda: "gpu"):
        for name in envs:
            for label, program, limit in _programs(name, depths, gpus):
                compiled = program.compile()
                temporary = compiled.memory_analysis().temp_size_in_bytes
                print(f"{name:16}{label:22}{_kernels(compiled.as_text()):8,}{temporary / 1e6:14,.1f}", flush=True)
                if temporary > limit:
                    raise SystemExit(f"{label} takes more than {limit / 1e6:,.0f} MB")


def _check_plugin() -> None:
    """JAX only warns of a plugin of another version, and MJX's programs, which come last, then lack cuSOLVER."""
    plugin = next((found.version for found in metadata.distributions(name="jax-cuda12-plugin")), "not installed")
    if plugin != (jaxlib := metadata.version("jaxlib")):
        raise SystemExit(
            f"jaxlib is {jaxlib} and jax-cuda12-plugin is {plugin}. They must be of one version:\n"
            "  pip install 'jax[cuda12-local]' nvidia-cuda-nvcc-cu12"
        )


def _programs(name: str, depths: tuple[int, ...], gpus: list[Any]) -> Iterator[tuple[str, Any, float]]:
    """(a label, the lowered program, the most temporary memory that it may take)."""
    env = make_env(name)
    for depth in depths:
        run = resolve({"env": name, "preset": "paper", "depth": depth})
        with mock.patch("jax.devices", lambda: gpus), mock.patch.object(Devices, "memory", lambda _: _MEMORY):
            trainer = Trainer(run.agent.for_env(env), run.run, env, env)
        for kind, program in trainer.lowered():
            if kind == "store" and depth == depths[0]:
                yield kind, program, trainer.replay_bytes() / 10
            elif kind in ("unroll", "update"):
                yield f"{kind}, depth {depth}", program, _MEMORY - trainer.replay_bytes()
        for kind, program in SeedStack(trainer, range(_SEEDS)).lowered() if depth == depths[0] else ():
            if kind != "evaluation":
                replay = _SEEDS * trainer.replay_bytes()
                yield f"{kind}, {_SEEDS} seeds", program, replay / 10 if kind == "store" else _MEMORY - replay
    count, place = trainer.config.num_envs, trainer.devices.split
    for label, stepped in (("our step", env), ("JaxGCRL's step", make_env(name, fast_physics=False))):
        if label == "our step" and env.backend == "mjx":
            continue
        state = jax.eval_shape(jax.vmap(stepped.reset), jax.ShapeDtypeStruct((count, 2), "uint32"))
        inputs = state, jax.ShapeDtypeStruct((count, env.action_size), "float32")
        placed = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place), inputs)
        yield label, jax.jit(jax.vmap(stepped.step)).lower(*placed), _MEMORY


def _kernels(program: str) -> int:
    """The launches that are written in the program, outside the bodies of its fusions."""
    fused = set(re.findall(r" fusion\(.*calls=(%[\w.\-]+)", program))
    bodies = (body for body in program.split("\n\n") if body.strip().split(" ")[0] not in fused)
    return sum(len(re.findall(r" (?:fusion|custom-call|sort|copy)\(", body)) for body in bodies)


if __name__ == "__main__":
    tyro.cli(main)
