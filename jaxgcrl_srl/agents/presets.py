"""The agents by name, and the one table of presets."""

from typing import Any

from jaxgcrl.utils.config import RunConfig

from ..envs.catalogue import CATALOGUE
from ..upstream.own_agents import OWN_AGENTS
from .scaled_crl import ScaledCRL
from .srl import SRL

AGENTS: dict[str, type] = {"srl": SRL, "scaled_crl": ScaledCRL, **OWN_AGENTS}

_OURS, _THEIRS = "srl scaled_crl", "crl sac td3 ppo"
_SIZES = ("total_env_steps", "episode_length", "num_envs", "num_eval_envs", "num_evals")
_CPU_STEPS_FOR_AN_ACTION_DIMENSION = 500_000

# For each preset: the agents that a group of settings is for, and the settings. Later groups win.
# `paper` is the dataclasses' own defaults; for JaxGCRL's agents it is JaxGCRL's.
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {_THEIRS: {name: getattr(RunConfig, name) for name in _SIZES}},
    "cpu": {
        f"{_OURS} {_THEIRS}": {"num_envs": 64, "num_eval_envs": 64, "num_evals": 10},
        _OURS: {
            "episode_length": 250,
            "depth": 4,
            "h_dim": 64,
            "repr_dim": 32,
            "batch_size": 256,
            "steps_per_update": 32.0,
            "discounting": 0.99,
            "policy_lr": 1e-3,
            "critic_lr": 1e-3,
            "alpha_lr": 1e-3,
            "unroll_length": 50,
            "min_replay_size": 250,
            "max_replay_size": 2000,
            "relative_goals": True,
            "standard_states": True,
            "mind_falls": True,
            "random_share": 0.2,
            "nearby_share": 0.15,
            "commanded_share": 0.2,
            "more_commanded": 0.3,
            "next_goal_chance": 0.05,
            "actor_averaging": 0.995,
        },
        "srl": {
            "horizon": 250,
            "num_bins": 48,
            "basis_rank": 32,
            "log_value": True,
        },
        _THEIRS: {"episode_length": 252},
        "crl": {"episode_length": 253},
        "crl sac td3": {"min_replay_size": 253, "max_replay_size": 2000},
        "crl sac": {"h_dim": 64},
    },
    "smoke": {
        f"{_OURS} {_THEIRS}": {
            "total_env_steps": 768,
            "episode_length": 65,
            "num_envs": 8,
            "num_eval_envs": 8,
            "num_evals": 2,
            "batch_size": 32,
            "unroll_length": 16,
        },
        f"{_OURS} crl sac td3": {"min_replay_size": 64, "max_replay_size": 256},
        f"{_OURS} crl sac": {"h_dim": 16},
        _OURS: {"depth": 4, "repr_dim": 8},
        "srl": {"horizon": 64, "num_bins": 8, "basis_rank": 4},
        "sac td3": {"episode_length": 64},
        "ppo": {"batch_size": 8, "num_minibatches": 2},
    },
}


def needs_action_size(preset: str, env: str) -> bool:
    """Whether the preset's settings are provisional until the environment, a user's own, has been built."""
    return preset == "cpu" and env not in CATALOGUE


def preset_settings(preset: str, agent: str, env: str, action_size: int = 1) -> dict[str, Any]:
    """`action_size` is that of a user's environment. The catalogue knows the others'."""
    settings: dict[str, Any] = {}
    for agents, group in PRESETS[preset].items():
        if agent in agents.split():
            settings |= group
    if preset == "cpu":
        actions = CATALOGUE[env].sizes.action if env in CATALOGUE else action_size
        settings["total_env_steps"] = _CPU_STEPS_FOR_AN_ACTION_DIMENSION * actions
        if agent in _OURS.split():
            settings["anneal_steps"] = settings["total_env_steps"]
    if agent == "srl" and env in CATALOGUE:
        # The dwell belongs to the task, so it holds under every preset.
        settings |= {
            name: value for name, value in CATALOGUE[env].paper.items() if name == "dwell" or preset == "paper"
        }
    return settings
