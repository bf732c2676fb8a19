"""JaxGCRL's agent contract, served by our loop."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from brax.envs import Env

from ..envs.checks import check_env
from .algorithm import Algorithm, Metrics, Params
from .devices import is_first_process
from .loop import Loop, Progress
from .tensor_files import write_params
from .trainer import Trainer

MakePolicy = Callable[..., Callable[..., tuple[jax.Array, dict[str, Any]]]]


def train(
    agent: Algorithm,
    config: Any,
    train_env: Env,
    eval_env: Env | None,
    randomization_fn: Callable[..., Any] | None,
    progress_fn: Callable[..., None] | None,
) -> tuple[MakePolicy, Params, Metrics]:
    check_env(train_env, "train_env")
    if eval_env not in (None, train_env):
        check_env(eval_env, "eval_env")
    trainer = Trainer(agent, config, train_env, eval_env or train_env, randomization_fn)

    def make_policy(params: Params, deterministic: bool = True) -> Callable[..., tuple[jax.Array, dict[str, Any]]]:
        def policy(observation: jax.Array, key: Any = None) -> tuple[jax.Array, dict[str, Any]]:
            shape = (*observation.shape[:-1], trainer.task.action_size)
            noise = 0.0 if deterministic else jax.random.normal(key, shape)
            return agent.act(trainer.task, params, observation, noise), {}

        return policy

    trainer.compile()
    loop = Loop(trainer, trainer.start(), Progress())
    for number, row in enumerate(filter(None, loop.run())):
        if not is_first_process():
            continue
        save_snapshot(config, loop.steps, loop.params)
        if progress_fn:
            render = number % config.visualization_interval == 0 and hasattr(train_env, "sys")
            _report(progress_fn, (loop.steps, dict(row), make_policy, loop.params, train_env), render)
    return make_policy, loop.params, loop.progress.rows[-1]


def save_snapshot(config: Any, step: int, params: Params) -> None:
    """JaxGCRL's `checkpoint_logdir` keeps the networks of every evaluation."""
    if config.checkpoint_logdir:
        Path(config.checkpoint_logdir).mkdir(parents=True, exist_ok=True)
        write_params(Path(config.checkpoint_logdir) / f"step_{step}.safetensors", params)


def _report(progress_fn: Callable[..., None], arguments: tuple[Any, ...], render: bool) -> None:
    """JaxGCRL's CRL passes `do_render` by name and its SAC by position, so callbacks exist for both."""
    try:
        inspect.signature(progress_fn).bind(*arguments, do_render=render)
    except TypeError:
        progress_fn(*arguments, render)
    else:
        progress_fn(*arguments, do_render=render)
