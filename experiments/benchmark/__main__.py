"""Prints each speed ratio of docs/speed.md. Both sides of a ratio are timed in this run.

python experiments/benchmark [--only ant whole ...] [--envs 512] [--release PYTHON]
"""

import os

# On some CPUs, XLA prints a warning for every substep of JaxGCRL's humanoid maze.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import functools
import warnings
from pathlib import Path
from typing import Any

import jax
import processes
import simulation
import tyro

from jaxgcrl_srl import cli
from jaxgcrl_srl.training.devices import Devices

_ROBOTS = ("ant_big_maze", "ant", "humanoid_big_maze", "simple_big_maze")
BENCHMARKS: dict[str, Any] = {name: functools.partial(simulation.steps, name) for name in _ROBOTS}
BENCHMARKS |= {"arm_push_easy": simulation.arm_steps}
BENCHMARKS |= {"whole": processes.against_jaxgcrl, "two_cores": processes.two_cores, "memory": processes.memory}
BENCHMARKS |= {"seeds": processes.seeds}


def main(only: tuple[str, ...] = tuple(BENCHMARKS), envs: tuple[int, ...] = (64,), release: Path | None = None) -> None:
    """Runs the named benchmarks with each number of parallel environments. On a GPU, use the paper's 512.

    `release` is the Python of an installation of another release, to compare whole runs with.
    """
    if unknown := set(only) - set(BENCHMARKS):
        raise SystemExit(f"no benchmark {', '.join(unknown)}; there are {', '.join(BENCHMARKS)}")
    cli.tune_process()
    warnings.filterwarnings("ignore", "overflow encountered in cast")
    chosen = [BENCHMARKS[name] for name in only]
    chosen += [functools.partial(processes.against_release, release=release)] if release else []
    for count in envs:
        print(f"{Devices(1).describe()}, JAX {jax.__version__}, {count} environments", flush=True)
        for benchmark in chosen:
            for ratio in benchmark(count):
                print(ratio, flush=True)


if __name__ == "__main__":
    tyro.cli(main)
