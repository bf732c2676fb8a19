"""What only a whole process shows: its peak memory, and how long it takes to start."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
from timing import Ratio

from jaxgcrl_srl import make_env
from jaxgcrl_srl.data.replay import ReplayBuffer
from jaxgcrl_srl.envs.task import Task

# One update, one short evaluation and a checkpoint.
_SHORTEST = (
    "train --env ant_big_maze --total-env-steps 1 --unroll-length 2 --min-replay-size 2 --episode-length 2 "
    "--steps-per-update 1e6"
)
# Linux's own record of the peak. The one from getrusage starts at the peak of the process that started this one.
_TRAIN_AND_PRINT_PEAK = """
import atexit, pathlib, jax
from jaxgcrl_srl import cli
host = lambda: 1024 * int(pathlib.Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
atexit.register(lambda: print(max(host(), (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0))))
cli.main()
"""


def _train(envs: int, cache: str, flags: str = "") -> tuple[float, int]:
    """(seconds, peak bytes on the host or the device, whichever is more)."""
    with tempfile.TemporaryDirectory() as folder:
        words = f"{_SHORTEST} --num-envs {envs} --num-eval-envs {envs} {flags}".split()
        command = [sys.executable, "-c", _TRAIN_AND_PRINT_PEAK, *words, "--run-dir", folder]
        started = time.perf_counter()
        printed = subprocess.check_output(command, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}, text=True)
        return time.perf_counter() - started, int(printed.split()[-1])


def start(envs: int) -> Iterator[Ratio]:
    with tempfile.TemporaryDirectory() as cache:
        first, second = (_train(envs, cache)[0] for _ in range(2))
    yield Ratio("the second start, over the first", second / first, f"{second:.0f} and {first:.0f} s", at_most=1 / 3)


def memory(envs: int) -> Iterator[Ratio]:
    task, capacities = Task.of(make_env("ant_big_maze")), (2_000_000 // envs, 20_000_000 // envs)
    cache = str(Path(jax.config.values["jax_compilation_cache_dir"]).parent)
    # The first run fills the cache: the compiler's own memory would hide the smaller replay's.
    _, small, large = (_train(envs, cache, f"--depth 1 --max-replay-size {c}")[1] for c in (capacities[0], *capacities))
    shapes = jax.eval_shape(lambda: ReplayBuffer.empty(task, envs, capacities[1] - capacities[0], 0))
    added = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    detail = f"{(large - small) / 1e9:.2f} GB more for {added / 1e9:.2f} GB"
    yield Ratio("peak memory added, over transitions added", (large - small) / added, detail, at_most=1.3)
