"""Smoke-trains every registered environment to its end, and checks that the losses are finite.

python experiments/smoke_all.py --agents srl crl --jobs 2
"""

import contextlib
import gc
import multiprocessing
import os
import sys
import time
import traceback
from pathlib import Path

import tyro

from jaxgcrl_srl import cli
from jaxgcrl_srl.envs.registry import env_names
from jaxgcrl_srl.store.folder import RunFolder

# Compiling is nearly all of a smoke run, and unoptimised code compiles three times faster.
_QUICK_COMPILE = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
# A step of an arm costs a hundred times an ant's, so the arms take fewer.
_FOR_ARMS = (
    "--num-envs 2 --num-eval-envs 2 --episode-length 33 --unroll-length 11 --min-replay-size 33 --total-env-steps 110"
)


def smoke(job: tuple[str, str, Path]) -> tuple[bool, str]:
    agent, env, out = job
    folder, started = RunFolder(out / agent / env), time.monotonic()
    command = ["train", "--agent", agent, "--env", env, "--preset", "smoke", "--run-dir", str(folder.path)]
    command += _FOR_ARMS.split() if env.startswith("arm_") else []
    try:
        with contextlib.redirect_stdout(None):
            status = cli.run(command)
    except Exception:
        traceback.print_exc()
        status = 1
    gc.collect()
    last = folder.rows()[-1] if status == 0 and folder.is_finished() else {}
    losses = [value for name, value in last.items() if name.endswith("_loss")]
    passed = bool(losses) and None not in losses and last.get("eval/episode_success") is not None
    blowups = last.get("training/blowups", 0) + last.get("eval/blowups", 0)
    return passed, f"{agent:11}{env:28}{time.monotonic() - started:4.0f} s" + (
        f"  {blowups:.0f} blew up" * bool(blowups)
    )


def main(
    agents: tuple[str, ...] = ("srl",), envs: tuple[str, ...] = (), jobs: int = 1, out: Path = Path("runs/smoke")
) -> None:
    """Trains each agent on each of `envs`, by default all. The same command again goes on with what is left."""
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_QUICK_COMPILE}".strip()
    work, failures = [(agent, env, out) for agent in agents for env in envs or env_names()], 0
    context = multiprocessing.get_context("spawn")
    with context.Pool(jobs, initializer=cli.tune_process, maxtasksperchild=8) as pool:
        for passed, line in pool.imap_unordered(smoke, work):
            print("ok    " if passed else "FAILED", line, flush=True)
            failures += not passed
    print(f"{len(work) - failures} passed, {failures} failed")
    sys.exit(failures > 0)


if __name__ == "__main__":
    tyro.cli(main)
