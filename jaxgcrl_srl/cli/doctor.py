"""`jaxgcrl doctor`: checks this machine, and says what a command would need on it."""

import contextlib
import platform
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from brax.envs import Env

from ..envs.agreement import compare_steps
from ..envs.fast_physics import describe_physics, takes_our_step
from ..envs.identity import source_of
from ..envs.registry import make_env
from ..runs.display import duration, size
from ..runs.estimate import PROCESS_BYTES, measure
from ..runs.train import prepare, train
from ..settings.configuration import package_versions
from ..store.checkpoints import stored_params
from ..store.folder import RunFolder
from ..training.machine import describe_cores, host_memory
from ..training.trainer import Trainer
from .flags import train_flags, words_by_setting

_HELP = """usage: jaxgcrl doctor [flags of `jaxgcrl train`]

Gives the versions and devices, checks our physics against Brax's (in --env, if given) and a resumed run against an
unbroken one, and estimates the memory and time of the command that the flags make.
Paste its output into a bug report."""
_LARGEST_PHYSICS_ERROR = 1e-3


def main(arguments: Sequence[str]) -> int:
    if {"-h", "--help"} & set(arguments):
        print(_HELP)
        return 0
    has_env = words_by_setting(arguments).keys() & {"env", "config", "run_dir"}
    arguments = [*arguments, *([] if has_env else ["--env", "ant_big_maze"])]
    configuration, env, _ = prepare(train_flags(arguments))
    print(f"system    Python {sys.version.split()[0]} on {platform.platform()}")
    print(f"packages  {', '.join(f'{name} {version}' for name, version in package_versions().items())}")
    print(f"devices   {', '.join(f'{device.platform} {device.device_kind}' for device in jax.devices())}")
    print(f"host      {describe_cores()}, {size(host_memory())}")
    print(f"env       {source_of(env)['class']}, {source_of(env)['file']}", flush=True)
    passed = [
        _report("physics", *(check_own_physics(env) if has_env else check_physics())),
        _report("resuming", *check_resuming()),
    ]
    print(f"command   jaxgcrl train {' '.join(arguments)}", flush=True)
    if configuration.is_resumable:
        _estimate(configuration.trainer(env, env))
    else:
        print(f"estimate  none: JaxGCRL's own code runs {configuration.agent.title}")
    return int(not all(passed))


def _report(name: str, passed: bool, detail: str) -> bool:
    print(f"{name:10}{'ok' if passed else 'FAILED'}: {detail}", flush=True)
    return passed


def check_physics() -> tuple[bool, str]:
    """Far from the origin, where a product at a GPU's default precision would be out by a centimetre."""
    ours, braxs, random = make_env("ant"), make_env("ant", fast_physics=False), np.random.default_rng(0)
    q = np.asarray(ours.sys.init_q) + random.uniform(-0.1, 0.1, (16, ours.sys.q_size()))
    q[:, :2] += 28
    qd, actions = random.normal(size=(16, ours.sys.qd_size())), random.uniform(-1, 1, (16, ours.action_size))
    start = jax.jit(jax.vmap(ours.pipeline_init))(q, qd)
    fast = jax.jit(jax.vmap(ours.pipeline_step))(start, actions)
    with jax.default_matmul_precision("float32"):
        slow = jax.jit(jax.vmap(braxs.pipeline_step))(start, actions)
    # The median leaves out the rare ant for which rounding decides whether a foot touches.
    error = float(np.median(np.abs(np.hstack([fast.q - slow.q, fast.qd - slow.qd])).max(axis=1)))
    return error < _LARGEST_PHYSICS_ERROR, f"one step of the ant differs from Brax's by {error:.1e}"


def check_own_physics(env: Env) -> tuple[bool, str]:
    env = getattr(env, "foreign", env)
    return (
        compare_steps(env) if takes_our_step(env) else (True, f"nothing to compare: it takes {describe_physics(env)}")
    )


def check_resuming() -> tuple[bool, str]:
    """On a device that gives other digits each time, a resume may differ by as much as two unbroken runs do."""
    with tempfile.TemporaryDirectory() as scratch:
        unbroken = _tiny_run(Path(scratch, "unbroken"), 1280)
        gap = float(np.abs(_tiny_run(Path(scratch, "resumed"), 640, 1280) - unbroken).max())
        if not gap:
            return True, "a resumed run ends with exactly the parameters of an unbroken one"
        noise = float(np.abs(_tiny_run(Path(scratch, "again"), 1280) - unbroken).max())
    advice = ". For equal digits on a GPU, try XLA_FLAGS=--xla_gpu_deterministic_ops=true" if noise else ""
    return gap <= 10 * noise, f"a resumed run differs by {gap:.1e}, and two unbroken runs by {noise:.1e}{advice}"


def _tiny_run(folder: Path, *lengths: int) -> np.ndarray:
    """The parameters after training to each length in turn."""
    tiny: dict[str, Any] = {
        "env": "simple_u_maze",
        "preset": "smoke",
        "depth": 1,
        "explore_goals": 0.5,
        "log_wandb": False,
    }
    with contextlib.redirect_stdout(None):
        for steps in lengths:
            train("srl", **tiny, run_dir=folder, total_env_steps=steps)
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(stored_params(RunFolder(folder))[1])])


def _estimate(trainer: Trainer) -> None:
    cost, schedule, memory = measure(trainer), trainer.schedule, trainer.devices.memory()
    print(f"memory    {size(cost.memory_bytes)} of the device's {size(memory)}, and {size(PROCESS_BYTES)} for JAX")
    print(f"disk      up to {size(cost.disk_bytes)} of checkpoints")
    seconds = cost.training_seconds(schedule)
    seconds += cost.evaluating_seconds(schedule, trainer.config, trainer.agent.unroll_length)
    rate = f"{1 / cost.seconds_to_train:,.0f} steps/s"
    print(f"time      about {duration(seconds)} for {schedule.total_steps:,} steps, at {rate}, with evaluations")
