"""Runs JaxGCRL's CRL, SAC, TD3 and PPO by their own code, on our episodes, and round the faults that lose a policy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax import envs
from brax.envs import Env, Wrapper
from brax.envs.wrappers import training
from brax.training.agents.ppo import networks as ppo_networks
from jaxgcrl.agents import CRL, PPO, SAC, TD3
from jaxgcrl.agents.crl import crl
from jaxgcrl.agents.crl.networks import Actor
from jaxgcrl.agents.sac import networks as sac_networks
from jaxgcrl.agents.td3 import networks as td3_networks
from jaxgcrl.utils.config import RunConfig

from ..errors import UserError, require_order, require_range
from .goal_tests import corrections
from .rebinding import rebound


@dataclass(frozen=True)
class Epochs:
    """How one of these agents will divide a run. They count steps in float32, so we count beside them."""

    warm_up_steps: int
    steps_each: int
    count: int
    num_evals: int
    """The setting that gives `count` epochs."""
    asked_steps: int
    """The `total_env_steps` that gives epochs of `steps_each`, whichever way the agent rounds."""

    def steps_after(self, epochs: int) -> int:
        return self.warm_up_steps + epochs * self.steps_each if epochs else 0


def plan_epochs(agent: Any, config: Any) -> Epochs:
    if isinstance(agent, PPO):
        samples = agent.batch_size * agent.num_minibatches * max(agent.num_resets_per_eval, 1)
        unit, warm_up = samples * agent.unroll_length * config.action_repeat, 0
    else:
        unit = config.num_envs * agent.unroll_length * config.action_repeat
        unrolls = agent.min_replay_size / agent.unroll_length
        warm_up = unit * (math.ceil(unrolls) if isinstance(agent, CRL) else math.floor(unrolls) + 1)
    units = max(math.ceil((config.total_env_steps - warm_up) / unit), 1)
    # All but CRL spend their first evaluation on the untrained policy, unless there is only one.
    untrained = not isinstance(agent, CRL) and config.num_evals > 1
    count = min(config.num_evals - untrained, units)
    each = math.ceil(units / count) * unit
    count = math.ceil(units * unit / each)
    asked = warm_up + count * each
    if isinstance(agent, CRL):
        # CRL rounds its epochs down and then asserts that it made the total. It does not count repeated actions.
        asked = agent.min_replay_size * config.num_envs + count * each // config.action_repeat
    return Epochs(warm_up, each, count, count + untrained, asked)


def check_settings(agent: Any, config: Any) -> None:
    """What these agents find out by assertion, or by a failed reshape, after compiling."""
    # Each of these agents has only some of the settings.
    names = {field.name for field in fields(agent) if isinstance(getattr(agent, field.name), int | float)}
    counts = "batch_size unroll_length h_dim n_hidden repr_dim num_minibatches num_updates_per_batch policy_delay"
    require_range(agent, " ".join(sorted(names)), 0)
    require_range(agent, " ".join(names & {*counts.split(), "train_step_multiplier"}), 1)
    require_range(agent, " ".join(names & {"h_dim", "repr_dim"}), 1, 16_384)
    require_range(agent, " ".join(names & {"n_hidden"}), 1, 2048)
    require_range(agent, " ".join(names & {"policy_lr", "critic_lr", "learning_rate"}), 0, strict=True)
    require_range(agent, " ".join(names & {"discounting", "tau", "gae_lambda"}), 0, 1)
    for smaller in () if isinstance(agent, PPO) else ("min_replay_size", "unroll_length"):
        require_order(agent, smaller, "max_replay_size")
    if config.num_processes > 1 or (isinstance(agent, CRL) and config.devices > 1):
        raise UserError(f"JaxGCRL's {type(agent).__name__} cannot span that many devices or processes. scaled_crl can.")
    if config.num_envs % config.devices:
        raise UserError(f"--num-envs {config.num_envs} must be a multiple of --devices {config.devices}.")
    if config.init_from:
        raise UserError(f"JaxGCRL's {type(agent).__name__} cannot start from another run's networks. scaled_crl can.")
    _check_batches(agent, config)


def _check_batches(agent: Any, config: Any) -> None:
    if isinstance(agent, PPO):
        if agent.batch_size * agent.num_minibatches % config.num_envs:
            raise UserError("for PPO, --batch-size × --num-minibatches must be a multiple of --num-envs.")
        return
    # They cut one episode of each environment into batches; CRL leaves out its last step.
    length, name = (
        training_length(config),
        "--train-episode-length" if config.train_episode_length else "--episode-length",
    )
    dropped, steps = (1, f"({name} − 1)") if isinstance(agent, CRL) else (0, name)
    samples = config.num_envs * (length - dropped)
    if not samples or samples % agent.batch_size:
        raise UserError(
            f"for this agent, --num-envs × {steps} must be a multiple of --batch-size. --train-episode-length can "
            "differ from the --episode-length of evaluation."
        )
    if (agent.max_replay_size or math.inf) < length * config.devices:
        raise UserError(f"for this agent, --max-replay-size must hold an episode of {name} on each device.")


def replay_bytes(agent: Any, config: Any, observation_size: int, action_size: int) -> int:
    if isinstance(agent, PPO):
        return 0
    numbers = observation_size * (1 if isinstance(agent, CRL) else 2) + action_size + 4
    return 4 * numbers * config.num_envs * (agent.max_replay_size or config.total_env_steps)


def training_length(config: Any) -> int:
    return config.train_episode_length or config.episode_length


def train(agent: Any, config: Any, episodes: Env, on_epoch: Callable[[dict[str, Any], Any], None]) -> None:
    """Calls `on_epoch(row, params)` when an evaluation is due, with the exact step and params for `policy`.

    `episodes` repeats actions and ends episodes itself, as Brax's `EpisodeWrapper` would.
    """
    epochs = plan_epochs(agent, config)
    done = epochs.count - epochs.num_evals

    def progress_fn(_step: int, metrics: dict[str, Any], _make_policy: Any, params: Any, *_: Any, **__: Any) -> None:
        nonlocal done
        done += 1
        row = {"step": epochs.steps_after(done)} | {name: float(np.mean(value)) for name, value in metrics.items()}
        row["training/envsteps"] = row["step"]
        on_epoch(row, _as_dict(agent, jax.device_get(params)))

    shared = {f.name: getattr(config, f.name) for f in fields(RunConfig) if getattr(config, f.name, None) is not None}
    shared |= {"total_env_steps": epochs.asked_steps, "num_evals": epochs.num_evals}
    shared["episode_length"] = training_length(config)
    train_fn = _on_our_episodes(type(agent).train_fn)
    if isinstance(agent, CRL):
        train_fn = rebound(train_fn, flatten_batch=_flatten_batch)
    if config.checkpoint_logdir:
        Path(config.checkpoint_logdir).mkdir(parents=True, exist_ok=True)
    elif isinstance(agent, CRL):
        # Unless it saves pickles, CRL ends on an unbound variable.
        train_fn, shared["checkpoint_logdir"] = rebound(train_fn, save_params=lambda *_: None), "unused"
    run_config = RunConfig(**shared | {"max_devices_per_host": config.devices})
    try:
        train_fn(agent, run_config, _as_they_need(episodes), episodes, progress_fn=progress_fn)
    except AssertionError:
        # Each ends by asserting on its float32 count, which can fall short although every epoch has been made.
        if done < epochs.count:
            raise


def _flatten_batch(*arguments: Any) -> Any:
    """JaxGCRL's squeezes the action's axis away where there is one action."""
    transition = crl.flatten_batch(*arguments)
    return transition._replace(action=transition.action.reshape(len(transition.action), -1))


def _as_they_need(env: Env) -> Env:
    """With our corrections. CRL hashes the items of `goal_indices`, which current JAX refuses for a JAX array."""
    wrapped: Any = Wrapper(env)
    vars(wrapped).update(corrections(env))
    wrapped.goal_indices = np.asarray(wrapped.goal_indices)
    return wrapped


def _as_dict(agent: Any, params: Any) -> dict[str, Any]:
    if isinstance(agent, CRL):
        return {"actor": params["params"]}
    statistics, actor = params
    return {"actor": actor["params"], "observation_mean": statistics.mean, "observation_std": statistics.std}


def policy(agent: Any, params: dict[str, Any], observation: jax.Array, action_size: int) -> jax.Array:
    """The deterministic action. CRL's own `make_policy` leaves out the tanh that its evaluation uses."""
    actor, size = {"params": params["actor"]}, observation.shape[-1]
    if isinstance(agent, CRL):
        network = Actor(action_size, agent.h_dim, agent.n_hidden, agent.skip_connections, agent.use_relu)
        return jnp.tanh(network.apply(actor, observation)[0])
    if agent.normalize_observations:
        observation = (observation - params["observation_mean"]) / params["observation_std"]
    if isinstance(agent, TD3):
        return td3_networks.make_td3_networks(size, action_size).policy_network.apply(None, actor, observation)
    if isinstance(agent, SAC):
        layers = [agent.h_dim] * agent.n_hidden
        nets = sac_networks.make_sac_networks(size, action_size, hidden_layer_sizes=layers, layer_norm=agent.use_ln)
    else:
        nets = ppo_networks.make_ppo_networks(size, action_size)
    return nets.parametric_action_distribution.mode(nets.policy_network.apply(None, actor, observation))


class _NoEvaluator:
    """Stands in for theirs, since every agent is scored by ours."""

    def __init__(self, *_: Any, **__: Any) -> None:
        pass

    def run_evaluation(self, _params: Any, training_metrics: dict[str, Any]) -> dict[str, Any]:
        return training_metrics


def _on_our_episodes(train_fn: Any) -> Any:
    """A twin of an agent's `train_fn`. JaxGCRL's modules stay as they are for every other caller."""
    wrappers = SimpleNamespace(wrap=lambda env, **_: training.AutoResetWrapper(training.VmapWrapper(env)))
    evaluators = {name: _NoEvaluator for name in ("ActorEvaluator", "Evaluator") if name in train_fn.__code__.co_names}
    return rebound(train_fn, envs=SimpleNamespace(**vars(envs) | {"training": wrappers}), **evaluators)
