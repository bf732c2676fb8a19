"""Prints each speed ratio of docs/speed.md. Both sides of a ratio are timed in this run, with compilation apart.

python experiments/benchmark [--only ant humanoid ...] [--envs 512]
"""

import os

# On some CPUs, XLA prints a warning for every substep of JaxGCRL's humanoid maze.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import jax
import processes
import simulation
import training
import tyro

from jaxgcrl_srl import cli
from jaxgcrl_srl.training.devices import Devices
from jaxgcrl_srl.upstream.compile_cache import use_compile_cache

BENCHMARKS = {
    "ant": simulation.ant,
    "humanoid": simulation.humanoid,
    "maze_size": simulation.maze_size,
    "end_to_end": training.end_to_end,
    "update": training.update,
    "replay": data.replay,
    "memory": processes.memory,
    "start": processes.start,
}


def main(only: tuple[str, ...] = tuple(BENCHMARKS), envs: int = 64) -> None:
    """Runs the named benchmarks with `envs` parallel environments. On a GPU, use the paper's 512."""
    if unknown := set(only) - set(BENCHMARKS):
        raise SystemExit(f"no benchmark {', '.join(unknown)}; there are {', '.join(BENCHMARKS)}")
    # Two of them start processes, which need their share of a GPU's memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    cli.tune_process()
    use_compile_cache()
    print(f"{Devices(1).describe()}, JAX {jax.__version__}, {envs} environments", flush=True)
    for name in only:
        for ratio in BENCHMARKS[name](envs):
            print(ratio, flush=True)


if __name__ == "__main__":
    tyro.cli(main)
