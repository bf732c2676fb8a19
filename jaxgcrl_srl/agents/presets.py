"""Every preset of the agents on our loop: one table for each agent, of its settings and the run's.

`paper` is the settings' own defaults. A user's class lays its table over those of its bases.
"""

from typing import Any

Settings = dict[str, Any]
Presets = dict[str, Settings]

SMOKE_RUN = {"total_env_steps": 768, "episode_length": 65, "num_envs": 8, "num_eval_envs": 8, "num_evals": 2}
SMOKE_RUN |= {"batch_size": 32, "unroll_length": 16}
_SMOKE = SMOKE_RUN | {"min_replay_size": 64, "max_replay_size": 256, "h_dim": 16, "depth": 4}
_CPU: Settings = {
    **{"num_envs": 128, "num_eval_envs": 128, "num_evals": 10, "unroll_length": 50},
    **{"depth": 2, "h_dim": 64, "batch_size": 256, "steps_per_update": 32.0},
    **{"policy_lr": 1e-3, "critic_lr": 1e-3, "alpha_lr": 1e-3, "min_replay_size": 250, "max_replay_size": 4000},
    **{"sample_window": 0, "random_goals": "anywhere", "fixed_starts": False},
}
_EXTENDED: Settings = {
    **{"chunk": 2, "future_discounting": 0.99, "random_share": 0.25, "mind_falls": True},
    **{"relative_goals": True, "hide_position": True, "standard_states": True, "actor_averaging": 0.995},
    **{"landmarks": 256, "next_goal_chance": 0.2, "give_up_chance": 0.005},
}
_CPU_HAZARDS = {"repr_dim": 32, "num_bins": 32, "basis_rank": 32, "encoder_stem": True}
_SMOKE_HAZARDS = {"repr_dim": 8, "horizon": 64, "num_bins": 8, "basis_rank": 4}

SRL: Presets = {
    "cpu": _CPU | _CPU_HAZARDS | _EXTENDED | {"occupancy_head": True},
    "smoke": _SMOKE | _SMOKE_HAZARDS,
}
CHRONO_SRL: Presets = {"cpu": _CPU | _CPU_HAZARDS, "smoke": _SMOKE | _SMOKE_HAZARDS}
SCALED_CRL: Presets = {
    "cpu": _CPU | _EXTENDED | {"repr_dim": 32, "random_share": 0.0},
    "smoke": _SMOKE | {"repr_dim": 8},
}
ACTOR_CRITIC: Presets = {"cpu": _CPU, "smoke": _SMOKE}
EXTENSIONS: Presets = {"cpu": _EXTENDED}


def cpu_steps(action_size: int, walks_far: bool) -> int:
    """A maze's long walks need a gait that seldom falls, which some seeds find late."""
    return 500_000 * action_size * (3 if walks_far else 1)
