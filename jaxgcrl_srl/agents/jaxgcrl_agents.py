"""JaxGCRL's own agents, with what our command needs to know of them. Their code trains them."""

from typing import Any, ClassVar

import jax
from jaxgcrl import agents
from jaxgcrl.utils.config import RunConfig

from ..envs.task import Task
from ..upstream import own_agents
from .presets import SMOKE_RUN, Presets, Settings, cpu_steps, small_steps


class _JaxGCRLs:
    """They have no extensions, so `small` and `cpu` differ only in length."""

    is_baseline, forecasts, spans_devices = True, False, True
    extensions: ClassVar[list[str]] = []
    # Their batches need training episodes of certain lengths. They are scored on episodes as long as our agents'.
    laptop: ClassVar[Settings] = {"train_episode_length": 252}
    smoke: ClassVar[Settings] = {"train_episode_length": 65}

    def __init_subclass__(cls) -> None:
        cls.title = cls.full_title = cls.__name__  # type: ignore[attr-defined]

    @classmethod
    def built_in_presets(cls, task: Task, paper: Settings) -> Presets:
        theirs = {
            name: getattr(RunConfig, name) for name in ("total_env_steps", "num_envs", "num_eval_envs", "num_evals")
        }
        laptop = {"num_envs": 64, "num_eval_envs": 64, "num_evals": 10} | cls.laptop
        return {
            "paper": theirs | {"train_episode_length": RunConfig.episode_length},
            "small": laptop | {"total_env_steps": small_steps(task)},
            "cpu": laptop | {"total_env_steps": cpu_steps(task)},
            "smoke": SMOKE_RUN | cls.smoke,
        }

    def act_chunk(self, task: Task, params: dict[str, Any], observation: jax.Array) -> jax.Array:
        return own_agents.policy(self, params, observation, task.action_size)[..., None, :]


_LAPTOP_REPLAY = {"min_replay_size": 253, "max_replay_size": 2000}
_SMOKE_REPLAY = {"min_replay_size": 64, "max_replay_size": 256}


class CRL(_JaxGCRLs, agents.CRL):
    spans_devices = False
    laptop: ClassVar = _LAPTOP_REPLAY | {"train_episode_length": 253, "h_dim": 64}
    smoke: ClassVar = _SMOKE_REPLAY | {"train_episode_length": 65, "h_dim": 16}


class SAC(_JaxGCRLs, agents.SAC):
    laptop: ClassVar = _LAPTOP_REPLAY | {"train_episode_length": 252, "h_dim": 64}
    smoke: ClassVar = _SMOKE_REPLAY | {"train_episode_length": 64, "h_dim": 16}


class TD3(_JaxGCRLs, agents.TD3):
    laptop: ClassVar = _LAPTOP_REPLAY | {"train_episode_length": 252}
    smoke: ClassVar = _SMOKE_REPLAY | {"train_episode_length": 64}


class PPO(_JaxGCRLs, agents.PPO):
    smoke: ClassVar = {"train_episode_length": 65, "batch_size": 8, "num_minibatches": 2}
