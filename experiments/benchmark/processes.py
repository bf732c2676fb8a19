"""What only a whole process shows: its speed end to end, its peak memory, and how long it takes to start."""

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

from jaxgcrl_srl.training.devices import usable_cores

# The `cpu` preset of release bdd077b, in flags that mean the same then and now, for six iterations with updates.
_SETTINGS = (
    "train --env ant_big_maze --episode-length 250 --depth 4 --h-dim 64 --repr-dim 32 --batch-size 256 "
    "--steps-per-update 32 --discounting 0.99 --unroll-length 50 --min-replay-size 50 --max-replay-size 2000 "
    "--relative-goals --standard-states --mind-falls --random-share 0.2 --nearby-share 0.15 --commanded-share 0.2 "
    "--more-commanded 0.3 --anneal-steps 4e6 --next-goal-chance 0.05 --actor-averaging 0.995 --horizon 250 "
    "--num-bins 48 --basis-rank 32 --log-value --num-evals 2"
)
_AS_IT_WAS = "--encoder-stem --sample-window 0 --random-goals anywhere --no-fixed-starts"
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
    start_seconds: float
    """All the time that is not training or evaluating: importing, building, tracing and compiling."""
    peak_bytes: int


def _train(python: str, envs: int, flags: str, cores: int = 1, iterations: int = 10) -> Measured:
    """With an empty compile cache."""
    with tempfile.TemporaryDirectory() as folder:
        sizes = f"--num-envs {envs} --num-eval-envs {envs} --total-env-steps {iterations * 50 * envs} --run-dir run"
        command = [
            python,
            "-c",
            _TRAIN_AND_PRINT_PEAK,
            str(usable_cores()[-cores:]),
            *f"{_SETTINGS} {sizes} {flags}".split(),
        ]
        started, variables = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        printed = subprocess.check_output(command, env=variables, cwd=folder, text=True)
        elapsed = time.perf_counter() - started
        rows = [json.loads(line) for line in Path(folder, "run/metrics.jsonl").read_text().splitlines()]
    working = rows[-1]["training/walltime"] + sum(row["eval/epoch_eval_time"] for row in rows)
    return Measured(rows[-1]["training/sps"], elapsed - working, int(printed.split()[-1]))


def against_release(envs: int, release: Path) -> Iterator[Ratio]:
    ours, theirs = _train(sys.executable, envs, _AS_IT_WAS), _train(str(release.absolute()), envs, "")
    detail = f"{ours.rate:,.0f} and {theirs.rate:,.0f}"
    yield Ratio("training steps/s, over the release's", ours.rate / theirs.rate, detail, at_least=2.2)
    detail = f"{ours.start_seconds:.0f} and {theirs.start_seconds:.0f} s"
    yield Ratio("a cold start, over the release's", ours.start_seconds / theirs.start_seconds, detail, at_most=0.5)
    detail = f"{ours.peak_bytes / 1e9:.2f} and {theirs.peak_bytes / 1e9:.2f} GB"
    yield Ratio("peak memory, over the release's", ours.peak_bytes / theirs.peak_bytes, detail, at_most=1)


def two_cores(envs: int) -> Iterator[Ratio]:
    one, two = (_train(sys.executable, envs, f"{_AS_IT_WAS} --devices {cores}", cores).rate for cores in (1, 2))
    yield Ratio(
        "--devices 2 on two cores, over one core", two / one, f"{two:,.0f} and {one:,.0f} steps/s", at_least=1.5
    )


def memory(envs: int) -> Iterator[Ratio]:
    usual, large = (
        _train(sys.executable, count, "--steps-per-update 1e5", iterations=1).peak_bytes for count in (envs, 10 * envs)
    )
    detail = f"{large / 1e9:.2f} and {usual / 1e9:.2f} GB"
    yield Ratio("peak memory with ten times the environments", large / usual, detail, at_most=10)
