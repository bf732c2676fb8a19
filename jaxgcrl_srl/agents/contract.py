"""JaxGCRL's agent contract, served by our loop."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from brax.envs import Env

from ..envs.registry import ready
from ..store.checkpoints import save_snapshot
from ..training.algorithm import Algorithm, Metrics, Params
from ..training.devices import is_first_process
from ..training.loop import Loop, Progress
from ..training.probe import probe
from ..training.trainer import Trainer

MakePolicy = Callable[..., Callable[..., tuple[jax.Array, dict[str, Any]]]]


def train(
    agent: Algorithm,
    config: Any,
    train_env: Env,
    eval_env: Env | None,
    randomization_fn: Callable[..., Any] | None,
    progress_fn: Callable[..., None] | None,
) -> tuple[MakePolicy, Params, Metrics]:
    collecting = ready(train_env, "train_env")
    evaluating = collecting if eval_env in (None, train_env) else ready(eval_env, "eval_env")
    probe(collecting, config.episode_length)
    trainer = Trainer(agent, config, collecting, evaluating, randomization_fn)

    def make_policy(params: Params, deterministic: bool = True) -> Callable[..., tuple[jax.Array, dict[str, Any]]]:
        def policy(observation: jax.Array, key: Any = None) -> tuple[jax.Array, dict[str, Any]]:
            shape = (*observation.shape[:-1], agent.chunk * trainer.task.action_size)
            noise = 0.0 if deterministic else jax.random.normal(key, shape)
            return agent.act_chunk(trainer.task, params, observation, noise)[..., 0, :], {}

        return policy

    trainer.compile()
    loop = Loop(trainer, trainer.start(), Progress())
    for number, row in enumerate(filter(None, loop.run())):
        if not is_first_process():
            continue
        if config.checkpoint_logdir:
            save_snapshot(Path(config.checkpoint_logdir), loop.steps, loop.params)
        if progress_fn:
            render = number % config.visualization_interval == 0 and getattr(train_env, "sys", None) is not None
            _report(progress_fn, (loop.steps, dict(row), make_policy, loop.params, train_env), render)
    return make_policy, loop.params, loop.progress.rows[-1]


def _report(progress_fn: Callable[..., None], arguments: tuple[Any, ...], render: bool) -> None:
    """JaxGCRL's CRL passes `do_render` by name and its SAC by position, so callbacks exist for both."""
    try:
        inspect.signature(progress_fn).bind(*arguments, do_render=render)
    except TypeError:
        progress_fn(*arguments, render)
    else:
        progress_fn(*arguments, do_render=render)
