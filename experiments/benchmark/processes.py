"""What only a whole process shows: how fast it trains on Ant Big Maze, and its peak memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from timing import Ratio

from jaxgcrl_srl.training.machine import usable_cores

# JaxGCRL's default CRL, with LayerNorm. After 62 steps of each environment it learns from 1,000, in batches of 256.
_THEIR_CRL = "--agent crl --use-ln"
# Our depth leaves out the stem, so this is their two layers.
_OUR_EQUAL = f"--depth 1 --h-dim 256 --repr-dim 64 --batch-size 256 --steps-per-update {62 * 256 / 1000}"
# Only the speed matters, so the runs fill their buffer for one iteration and hardly evaluate.
_BRIEF = "--unroll-length 62 --min-replay-size 62 --num-eval-envs 2"
_SEEDS_GRIDS = {
    "smoke": "--envs simple_u_maze --preset smoke",
    "small": "--envs simple_u_maze --preset small --total-env-steps 2e5 --num-evals 1",
}
# Linux's own record of the peak. The one from getrusage starts at the peak of the process that started this one.
_TRAIN_AND_PRINT_PEAK = """
import atexit, os, pathlib, sys
os.sched_setaffinity(0, eval(sys.argv.pop(1)))
atexit.register(lambda: print(1024 * int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])))
from jaxgcrl_srl import cli
cli.main()
"""


class Measured(NamedTuple):
    rate: float
    """Training steps a second in the run's second half, by when all is compiled."""
    peak_bytes: int


def _train(flags: str, cores: int | None = None, python: str = sys.executable) -> Measured:
    own_cores = usable_cores()[-cores:] if cores else usable_cores()
    arguments = f"train --env ant_big_maze --num-evals 2 --run-dir run {flags}".split()
    with tempfile.TemporaryDirectory() as folder:
        command = [python, "-c", _TRAIN_AND_PRINT_PEAK, str(own_cores), *arguments]
        printed = subprocess.check_output(command, cwd=folder, text=True)
        last = json.loads(Path(folder, "run/metrics.jsonl").read_text().splitlines()[-1])
    return Measured(last["training/sps"], int(printed.split()[-1]))


def _brief(envs: int) -> str:
    """One iteration to fill the buffer, then two halves of two."""
    return f"{_BRIEF} --num-envs {envs} --total-env-steps {5 * 62 * envs}"


def _rates(what: str, first: Measured, second: Measured) -> Ratio:
    return Ratio(what, first.rate / second.rate, f"{first.rate:,.0f} and {second.rate:,.0f} steps/s")


def against_jaxgcrl(envs: int) -> Iterator[Ratio]:
    """Whole training, at equal networks, batches and updates for each step. Ours are on our simulator."""
    simulators = {"on Brax's step": "--no-fast-physics", "on our step": ""}
    theirs = {name: _train(f"{_THEIR_CRL} {flag} {_brief(envs)}") for name, flag in simulators.items()}
    for agent in ("scaled_crl", "srl"):
        ours = _train(f"--agent {agent} {_OUR_EQUAL} {_brief(envs)}")
        for name, measured in theirs.items():
            yield _rates(f"training {agent}, over JaxGCRL's CRL {name}", ours, measured)


def seeds(envs: int) -> Iterator[Ratio]:
    """Eight seeds on one core or GPU, from the command's start to its end, with no program compiled beforehand."""
    for name, flags in _SEEDS_GRIDS.items():
        in_turn, together = (_grid_seconds(f"{flags} {more}") for more in ("", "--vmap-seeds"))
        yield Ratio(
            f"--vmap-seeds over runs in turn, {name}", in_turn / together, f"{together:.0f} and {in_turn:.0f} s"
        )


def _grid_seconds(flags: str) -> float:
    arguments = f"compare --agents srl --seeds 0 1 2 3 4 5 6 7 --jobs 1 --out grid {flags}".split()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _TRAIN_AND_PRINT_PEAK, str(usable_cores()[-1:]), *arguments]
        started = time.perf_counter()
        subprocess.check_output(command, cwd=folder, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"})
        return time.perf_counter() - started


_CPU = "--preset cpu --total-env-steps 4e5"


def against_release(envs: int, release: Path) -> Iterator[Ratio]:
    """With the preset's own number of environments."""
    ours, theirs = (_train(_CPU, 1, python) for python in (sys.executable, str(release.absolute())))
    yield _rates("cpu on one core, over the other release", ours, theirs)


def two_cores(envs: int) -> Iterator[Ratio]:
    """`cpu` has its own number of environments."""
    for name, flags in (("cpu", _CPU), ("paper at depth 4", f"--depth 4 {_brief(envs)}")):
        one = _train(flags, 1)
        for devices in (1, 2):
            two = _train(f"{flags} --devices {devices}", 2)
            yield _rates(f"{name}, --devices {devices} on two cores, over one core", two, one)


def memory(envs: int) -> Iterator[Ratio]:
    flags = "--preset cpu --steps-per-update 1e5 --total-env-steps 1 --min-replay-size 50 --max-replay-size 2000"
    usual, large = (_train(f"{flags} --num-envs {n} --num-eval-envs {n}").peak_bytes for n in (envs, 10 * envs))
    yield Ratio(
        "peak memory with ten times the environments", large / usual, f"{large / 1e9:.2f} and {usual / 1e9:.2f} GB"
    )
