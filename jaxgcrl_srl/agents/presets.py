"""The presets. Each is one function of a task's facts, and `paper` is the settings' own defaults.

An agent's `built_in_presets(task, paper)` gives them all by name. `paper` holds the SRL paper's own settings for a task
that it names. Nothing else here depends on an environment's name, or on a maze's layout.
"""

from typing import Any

from ..envs.task import Task
from ..errors import unknown_name

Settings = dict[str, Any]
Presets = dict[str, Settings]

SMOKE_RUN = {"total_env_steps": 768, "episode_length": 65, "num_envs": 8, "num_eval_envs": 8, "num_evals": 2}
SMOKE_RUN |= {"batch_size": 32, "unroll_length": 16}
_SMOKE = SMOKE_RUN | {"min_replay_size": 64, "max_replay_size": 256, "h_dim": 16, "depth": 4}
_LAPTOP: Settings = {"num_eval_envs": 128, "max_replay_size": 4000, "batch_size": 256}
# An arm's task is decided within a hundred steps, and a step of its physics costs a fifth of an update.
_ARM = {"train_episode_length": 100, "num_envs": 64, "min_replay_size": 200, "steps_per_update": 8.0}
_GRASPING = {"steps_per_update": 16.0, "num_evals": 20, "fixed_eval": False}
_MANY_ACTIONS, _SECONDS_OF_AN_ACTION, _MOST_REPEATS = 16, 0.03, 4
# In half-widths of the goal. The open Ant's goals are 20 away, and Big Maze's up to 57 at scale 4.
_A_SHORT_PUSH, _NEAR, _FAR = 6, 40, 150


def preset_of(agent: Any, name: str, task: Task, paper: Settings) -> Settings:
    """An agent's class has the built-in presets, and over them the `presets` of its bases and its own."""
    tables = [agent.built_in_presets(task, paper), *(vars(kind).get("presets", {}) for kind in reversed(agent.__mro__))]
    known = list(dict.fromkeys(preset for table in tables for preset in table))
    if name not in known:
        raise unknown_name("preset", name, known, f"There are {', '.join(known)}.")
    return {setting: value for table in tables for setting, value in table.get(name, {}).items()}


def _small(task: Task) -> Settings:
    """The published method and sampling, at a laptop's size."""
    sizes = _LAPTOP | {"total_env_steps": small_steps(task), "depth": 4, "h_dim": 64}
    sizes |= {"policy_lr": 1e-3, "critic_lr": 1e-3, "alpha_lr": 1e-3}
    if task.facts.manipulation:
        return sizes | _ARM | {"num_evals": 4}
    return sizes | {"num_envs": 128, "num_evals": 10, "steps_per_update": 32.0}


def _cpu_sizes(task: Task) -> Settings:
    """Samples see whole episodes, and every episode has a fresh start."""
    width = 128 if task.action_size > _MANY_ACTIONS or task.facts.gripper else 64
    sizes = _LAPTOP | {"total_env_steps": cpu_steps(task), "unroll_length": 50, "depth": 2, "h_dim": width}
    sizes |= {"policy_lr": 0.128 / width, "critic_lr": 0.128 / width, "alpha_lr": 3e-3, "actor_batch_fraction": 0.5}
    sizes |= {"sample_window": 0, "random_goals": "anywhere", "fixed_starts": False}
    if task.facts.manipulation:
        # Its evaluations are ten times as long as its training episodes.
        sizes |= _ARM | {"num_evals": 10, "num_eval_envs": 32}
        return sizes | (_GRASPING if task.facts.gripper else {})
    sizes |= {"num_envs": 128, "num_evals": 20, "min_replay_size": 250}
    if _is_mujoco_robot(task):
        # Few episodes in an evaluation, and so new goals for each.
        return sizes | {"num_envs": 64, "steps_per_update": width / 16, "num_eval_envs": 8, "fixed_eval": False}
    held = _action_repeat(task)
    actions_per_update = 32.0 if task.facts.open_ground or _is_slow_to_walk(task) else 64.0
    sizes |= {"action_repeat": held, "steps_per_update": actions_per_update * held}
    # Long episodes carry a robot as far as its farthest goal.
    return sizes | {"train_episode_length": 3000 if task.facts.farthest_goal > _FAR else None}


def _extensions(task: Task) -> Settings:
    """Those of SRL+ that suit any critic. Only their numbers depend on the task."""
    facts, has_many_actions = task.facts, task.action_size > _MANY_ACTIONS
    walks = facts.body is not None and not has_many_actions
    return {
        "explore_goals": 0.75,
        "commanded_share": 0.25,
        "relative_goals": True,
        "relative_actions": 0.25 if facts.servos else 0.0,
        "route_network": _is_slow_to_walk(task) and facts.walls and not facts.hand,
        "chunk": 1 if has_many_actions else 2,
        "termination_critic": 700.0 if _horizon(task) > 200 else 400.0,
        "impulse_cost": 1.0 if walks and not facts.costly_steps else 0.0,
        "smoothness_cost": 0.5 if walks and facts.costly_steps else 0.0,
        "start_in_hand": 0.5 if facts.gripper else 0.0,
        "practice_steps": 5_000_000 if _is_slow_to_walk(task) and facts.walls else 0,
        # None stands for the run's first length.
        "anneal_steps": None,
        "random_share": 0.25,
        "target_entropy": -1.0 if walks or facts.gripper else 0.0 if facts.manipulation else -0.5,
    }


def _is_mujoco_robot(task: Task) -> bool:
    """Its physics costs as much as the updates do, so it makes few steps and learns much from each."""
    return task.facts.body is not None and task.facts.costly_steps


def _is_slow_to_walk(task: Task) -> bool:
    return task.facts.body is not None and task.action_size > _MANY_ACTIONS


def _action_repeat(task: Task) -> int:
    """A shorter action changes the hitting time too little for the critic to see."""
    if not (_is_slow_to_walk(task) and task.facts.step_seconds) or task.facts.costly_steps:
        return 1
    return int(min(max(_SECONDS_OF_AN_ACTION / task.facts.step_seconds + 1e-6, 1), _MOST_REPEATS))


def _horizon(task: Task) -> int:
    """It must outlast the routes of the exploring actor, since past it the value has no slope."""
    facts = task.facts
    if facts.manipulation:
        return 100
    if facts.open_ground and facts.farthest_goal <= _NEAR:
        return 200
    return (3000 if facts.farthest_goal > _FAR else 1000) // _action_repeat(task)


def small_steps(task: Task) -> int:
    """The same for every agent, so that a comparison is at equal steps."""
    if task.facts.manipulation:
        return 300_000 * task.action_size
    # A maze's long walks need a gait that seldom falls, which some seeds find late.
    walks_far = task.facts.body and not task.facts.open_ground
    return max(500_000 * task.action_size * (3 if walks_far else 1), 2_000_000)


def cpu_steps(task: Task) -> int:
    facts = task.facts
    if facts.gripper:
        return 2_000_000 if facts.farthest_goal > _A_SHORT_PUSH else 500_000
    if facts.manipulation:
        return 100_000 * task.action_size
    if _is_mujoco_robot(task):
        return 300_000 if facts.open_ground and task.action_size <= _MANY_ACTIONS else 2_000_000
    if _is_slow_to_walk(task):
        return (10_000_000 if facts.walls and facts.farthest_goal <= _NEAR / 2 else 15_000_000) * _action_repeat(task)
    if facts.open_ground:
        return 1_500_000
    if facts.body:
        return 15_000_000 if facts.farthest_goal > _FAR else 6_000_000
    return 3_000_000 if facts.farthest_goal > _NEAR else 1_500_000


def for_any_critic(task: Task, paper: Settings) -> Presets:
    return {"paper": {}, "small": _small(task), "cpu": _cpu_sizes(task) | _extensions(task), "smoke": _SMOKE}


def for_a_survival_critic(task: Task, paper: Settings) -> Presets:
    """With no extension. The paper's dwell for a task holds under each."""
    hazards, horizon = {"repr_dim": 32, "num_bins": 32, "basis_rank": 32}, _horizon(task)
    dwell, discount = ({name: paper[name]} if name in paper else {} for name in ("dwell", "discounting"))
    times = {"horizon": horizon, "discounting": 0.999 if horizon > 200 else 0.99}
    return {
        "paper": paper,
        "small": _small(task) | hazards | dwell | discount | ({"horizon": 100} if task.facts.manipulation else {}),
        "cpu": _cpu_sizes(task) | hazards | dwell | times | {"encoder_stem": True},
        "smoke": _SMOKE | dwell | {"repr_dim": 8, "horizon": 64, "num_bins": 8, "basis_rank": 4},
    }


def for_srl(task: Task, paper: Settings) -> Presets:
    """`cpu` is SRL+."""
    presets, horizon = for_a_survival_critic(task, paper), _horizon(task)
    backup = {"backup": 4 if horizon <= 100 else 8 if horizon <= 500 else 16}
    dwell = {"dwell": 16 // _action_repeat(task) if task.action_size > _MANY_ACTIONS else 4}
    return presets | {"cpu": presets["cpu"] | _extensions(task) | backup | dwell}


def for_scaled_crl(task: Task, paper: Settings) -> Presets:
    """`cpu` is SRL+ less the backup. CRL's value does not count steps, so it has weights of its own."""
    presets = for_any_critic(task, paper)
    tuned = {"termination_critic": 100.0, "future_discounting": 0.9, "random_share": 0.0}
    return {
        "paper": {},
        "small": presets["small"] | {"repr_dim": 32},
        "cpu": presets["cpu"] | {"repr_dim": 32} | tuned,
        "smoke": _SMOKE | {"repr_dim": 8},
    }
