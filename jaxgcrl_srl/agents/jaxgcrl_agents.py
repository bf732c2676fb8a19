"""JaxGCRL's own agents, with what our command needs to know of them. Their code trains them."""

from typing import Any, ClassVar

import jax
from jaxgcrl import agents
from jaxgcrl.utils.config import RunConfig

from ..envs.built_in import Entry
from ..envs.task import Task
from ..upstream import own_agents
from .agent import Agent
from .presets import SMOKE_RUN, Settings

_SIZES = ("total_env_steps", "episode_length", "num_envs", "num_eval_envs", "num_evals")


class _JaxGCRLs(Agent):
    is_baseline = True
    presets: ClassVar = {
        "paper": {name: getattr(RunConfig, name) for name in _SIZES},
        "cpu": {"num_envs": 64, "num_eval_envs": 64, "num_evals": 10, "episode_length": 252},
        "small": {},
        "smoke": SMOKE_RUN,
    }

    @classmethod
    def preset(cls, name: str, env: Entry | None, action_size: int) -> Settings:
        """They have no extensions, so `small` has the sizes of `cpu`."""
        sizes = super().preset("cpu", env, action_size) if name == "small" else {}
        settings = sizes | super().preset(name, env, action_size)
        # Their batches need training episodes of these lengths. They are scored on episodes as long as our agents'.
        scored = SMOKE_RUN["episode_length"] if name == "smoke" else 1000
        return settings | {"train_episode_length": settings["episode_length"], "episode_length": scored}

    def act_chunk(self, task: Task, params: dict[str, Any], observation: jax.Array) -> jax.Array:
        return own_agents.policy(self, params, observation, task.action_size)[..., None, :]


class _OffPolicy(_JaxGCRLs):
    presets: ClassVar = {
        "cpu": {"min_replay_size": 253, "max_replay_size": 2000},
        "smoke": {"episode_length": 64, "min_replay_size": 64, "max_replay_size": 256},
    }


class CRL(_OffPolicy, agents.CRL):
    spans_devices = False
    presets: ClassVar = {"cpu": {"episode_length": 253, "h_dim": 64}, "smoke": {"episode_length": 65, "h_dim": 16}}


class SAC(_OffPolicy, agents.SAC):
    presets: ClassVar = {"cpu": {"h_dim": 64}, "smoke": {"h_dim": 16}}


class TD3(_OffPolicy, agents.TD3):
    pass


class PPO(_JaxGCRLs, agents.PPO):
    presets: ClassVar = {"smoke": {"batch_size": 8, "num_minibatches": 2}}
