"""Every preset of the agents on our loop: one table for each agent, of its settings and the run's.

`paper` is the settings' own defaults. `rows` gives the order in which a table's rows are laid over each other for a
task. A user's class lays its table over those of its bases.
"""

from typing import Any

from ..envs.built_in import Entry
from ..envs.layouts import FREE, START

Settings = dict[str, Any]
Presets = dict[str, Settings]

SMOKE_RUN = {"total_env_steps": 768, "episode_length": 65, "num_envs": 8, "num_eval_envs": 8, "num_evals": 2}
SMOKE_RUN |= {"batch_size": 32, "unroll_length": 16}
_SMOKE = SMOKE_RUN | {"min_replay_size": 64, "max_replay_size": 256, "h_dim": 16, "depth": 4}
_SMALL: Settings = {
    **{"num_envs": 128, "num_eval_envs": 128, "num_evals": 10, "max_replay_size": 4000},
    **{"depth": 4, "h_dim": 64, "batch_size": 256, "steps_per_update": 32.0},
    **{"policy_lr": 1e-3, "critic_lr": 1e-3, "alpha_lr": 1e-3},
}
_CPU = _SMALL | {"depth": 2, "unroll_length": 50, "min_replay_size": 250}
_CPU |= {"sample_window": 0, "random_goals": "anywhere", "fixed_starts": False}
# An arm's task is decided within a hundred steps, and a step of its physics costs a fifth of an update.
_ARM = {"train_episode_length": 100, "num_envs": 64, "num_evals": 4, "min_replay_size": 200, "steps_per_update": 8.0}

_EXTENDED: Settings = {
    **{"chunk": 2, "future_discounting": 0.99, "random_share": 0.25, "mind_falls": True},
    **{"relative_goals": True, "standard_states": True, "actor_averaging": 0.995},
}
_ROUTES = {"hide_position": True, "landmarks": 256, "next_goal_chance": 0.2, "give_up_chance": 0.005}
# The point robot never terminates, so only a weight on occupancy, and practice at a goal, keep it there.
_POINT: Settings = {"occupancy_weight": 0.5, "next_goal_chance": 0.05, "max_goal_distance": 12.0}
# Its steps cost almost nothing, so it gets many for each update.
_POINT |= {"give_up_chance": 0.01, "steps_per_update": 128.0}
# Long episodes and long attempts at a goal carry a robot to the far end of a large maze.
_ON_LONG_ROUTES: Settings = {"train_episode_length": 3000, "give_up_chance": 0.003}
# The Ant's gait: fast, level, and the same on every seed.
_ANT: Settings = {"impulse_cost": 1.0, "termination_critic": 1500.0, "egocentric": True}
_ANT |= {"max_goal_distance": 12.0, "occupancy_head": False, "mind_falls": False}
_ANT |= _ON_LONG_ROUTES | {"steps_per_update": 64.0}

_WALKERS = ("ant", "humanoid", "mjcf")
# A robot with a free torso, whose critic finds the way by the backup. This undoes what the search needs.
_WALKER: Settings = {
    **dict.fromkeys(("relative_goals", "hide_position", "egocentric", "standard_states"), False),
    **{"mind_falls": False, "occupancy_head": False, "future_discounting": None, "landmarks": 0},
    **dict.fromkeys(("give_up_chance", "max_goal_distance", "actor_averaging"), 0.0),
    **{"body_frame": True, "commanded_share": 0.25, "dwell": 4, "next_goal_chance": 0.2, "train_episode_length": None},
}
# With no walls, one place is as good as another, and no goal need be far.
_ON_OPEN_GROUND: Settings = {"hide_position": True, "max_goal_distance": 12.0, "backup": 8}
_ON_OPEN_GROUND |= {"horizon": 200, "discounting": 0.99, "termination_critic": 400.0}
_IN_A_MAZE: Settings = {"backup": 16, "steer": 8.0, "termination_critic": 700.0}
# The exploring actor needs over 1,000 steps for these, and the value of a goal past the horizon has no slope.
_ON_VERY_LONG_ROUTES = _ON_LONG_ROUTES | {"horizon": 3000, "give_up_chance": 0.001}

# Scaled CRL's best trial in docs/race.md: SRL's inputs and costs, with the search.
_CONTRASTIVE_ANT: Settings = {"body_frame": True, "relative_goals": False, "standard_states": False}
_CONTRASTIVE_ANT |= {"impulse_cost": 1.0, "termination_critic": 100.0, "target_entropy": -1.0}
_CONTRASTIVE_ANT |= {"commanded_share": 0.25, "future_discounting": 0.9}

# An object is mostly at rest, so most hindsight goals are where it already lies. White noise only shakes the hand.
_ARM_GOALS: Settings = {"commanded_share": 0.2, "future_discounting": 0.95, "mind_falls": False}
_ARM_GOALS |= {"noise_colour": 1.0, "target_entropy": 0.0}
_ARM_BACKUP = {"backup": 4, "dwell": 4, "occupancy_head": False, "occupancy_weight": 0.0}

# In metres. Ant Big Maze's longest route is 44 at scale 4, and 176 at scale 16.
_ROUTES_UP_TO = {"short routes": 44, "long routes": 128}

# The same for every agent, so that a comparison is at equal steps.
_CPU_STEPS = {"point": 2_000_000, "humanoid": 5_000_000, "mjcf": 1_500_000}
_ANT_STEPS = {"short routes": 5_000_000, "long routes": 10_000_000, "very long routes": 10_000_000}

_HAZARDS = {"repr_dim": 32, "num_bins": 32, "basis_rank": 32}
_SMOKE_HAZARDS = {"repr_dim": 8, "horizon": 64, "num_bins": 8, "basis_rank": 4}
_ARM_HAZARDS = {"horizon": 100, "discounting": 0.99, "dwell": 20}

SRL: Presets = {
    "small": _SMALL | _HAZARDS,
    "small/manipulation": _ARM | {"horizon": 100},
    "cpu": _CPU | _HAZARDS | _EXTENDED | {"encoder_stem": True, "occupancy_head": True},
    "cpu/navigation": _ROUTES,
    "cpu/point": _POINT,
    "cpu/ant": _ANT,
    "cpu/walker": _WALKER,
    "cpu/walker/open ground": _ON_OPEN_GROUND,
    "cpu/walker/short routes": _IN_A_MAZE,
    "cpu/walker/long routes": _IN_A_MAZE | _ON_LONG_ROUTES,
    "cpu/walker/very long routes": _IN_A_MAZE | _ON_VERY_LONG_ROUTES,
    "cpu/walker/ant": {"target_entropy": -1.0},
    "cpu/walker/humanoid": {"h_dim": 128, "chunk": 1, "dwell": 16, "anneal_steps": 3_000_000},
    # Its steps are half as long as the published humanoid's, and its cells half as wide as the Ant's.
    "cpu/walker/humanoid/maze": {"chunk": 2, "steer": 4.0},
    "cpu/manipulation": _ARM | _ARM_HAZARDS | _ARM_GOALS | {"random_share": 0.15, "occupancy_weight": 2.0},
    "cpu/manipulation/backup": _ARM_BACKUP,
    "smoke": _SMOKE | _SMOKE_HAZARDS,
}
CHRONO_SRL: Presets = {
    "small": _SMALL | _HAZARDS,
    "small/manipulation": _ARM | {"horizon": 100},
    "cpu": _CPU | _HAZARDS | {"encoder_stem": True},
    "cpu/manipulation": _ARM | _ARM_HAZARDS,
    "smoke": _SMOKE | _SMOKE_HAZARDS,
}
SCALED_CRL: Presets = {
    "small": _SMALL | {"repr_dim": 32},
    "small/manipulation": _ARM,
    "cpu": _CPU | _EXTENDED | {"repr_dim": 32, "random_share": 0.0},
    "cpu/navigation": _ROUTES,
    "cpu/ant": _CONTRASTIVE_ANT,
    "cpu/manipulation": _ARM | _ARM_GOALS,
    "smoke": _SMOKE | {"repr_dim": 8},
}
ACTOR_CRITIC: Presets = {"small": _SMALL, "small/manipulation": _ARM, "cpu": _CPU, "cpu/manipulation": _ARM}
ACTOR_CRITIC |= {"smoke": _SMOKE}
EXTENSIONS: Presets = {"cpu": _EXTENDED, "cpu/navigation": _ROUTES, "cpu/manipulation": _ARM_GOALS}


def rows(preset: str, env: Entry | None, has_backup: bool) -> list[str]:
    """For every task, its kind and its robot. With the backup, then its kind, any walker, terrain and robot."""
    if env is None:
        return [preset]
    found, walker = [preset, f"{preset}/{env.kind}", f"{preset}/{env.robot}"], f"{preset}/walker"
    found += [f"{preset}/{env.kind}/backup"] * has_backup
    if has_backup and env.robot in _WALKERS and (terrain := _terrain(env)):
        found += [walker, f"{walker}/{terrain}", f"{walker}/{env.robot}"]
        found += [f"{walker}/{env.robot}/maze"] * env.walks_far
    return found


def _terrain(env: Entry) -> str:
    """This is all that a preset reads of a layout, and the agent never sees it. It is empty where a robot must search.

    The critic seems to need goals all along a route, which a maze file or an `_eval` layout may lack.
    """
    if env.scale is None:
        return "open ground"
    if env.layout is None or env.layout.find(FREE):
        return ""
    longest = max(env.layout.walk(env.layout.find(START)[0]).values()) * env.scale
    return next((name for name, most in _ROUTES_UP_TO.items() if longest <= most), "very long routes")


def laptop_steps(preset: str, env: Entry | None, action_size: int) -> int:
    """The length of a run under `small` or `cpu`."""
    if env and preset == "cpu" and env.robot == "ant":
        return _ANT_STEPS.get(_terrain(env), 3_000_000)
    if env and preset == "cpu" and env.robot in _CPU_STEPS:
        return _CPU_STEPS[env.robot]
    if env and env.kind == "manipulation":
        return (300_000 if preset == "small" else 100_000 * env.difficulty) * action_size
    # A maze's long walks need a gait that seldom falls, which some seeds find late.
    steps = 500_000 * action_size * (3 if env and env.walks_far else 1)
    return max(steps, 2_000_000) if preset == "small" else steps
