"""Plays a few random episodes of a user's environment before training, for faults that its shapes do not show."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env

from ..envs.episodes import is_jaxgcrls, with_step_count
from ..envs.fast_physics import copied, robot_of
from ..envs.identity import draws_without_a_key
from ..envs.task import Task
from ..errors import UserError
from .devices import Devices
from .evaluation import Rollouts, goal_test_doubts
from .rollout import Behaviour, Workers
from .simulator import Simulator

log = logging.getLogger(__name__)

_EPISODES, _STEPS_IN_AN_UNROLL = 16, 25


def probe(env: Env, episode_length: int) -> list[str]:
    """Refuses what is certainly wrong, and returns what is doubtful. It plays each environment once."""
    if not is_jaxgcrls(env) and "doubts" not in vars(env):
        vars(env)["doubts"] = list(_doubts(env, episode_length))
        for doubt in env.doubts:
            log.warning(doubt)
    return vars(env).get("doubts", [])


def _doubts(env: Env, episode_length: int) -> Iterator[str]:
    """An environment that resets itself is marked, so that rollouts allow for it."""
    if draws_without_a_key(env):
        raise UserError(
            "the environment's reset or step draws random numbers without a JAX key, as NumPy does. Under jax.jit that "
            "draw is made once, so every episode would get the same numbers. Use reset's own key."
        )
    if uncovered := _uncovered_ranges(env):
        yield (
            f"actions lie in [-1, 1] and reach the actuators unscaled, so they do not cover the ctrlrange {uncovered}. "
            "Map each action onto its actuator's range in `step`."
        )
    behaviour = Behaviour(lambda _, observation, noise: jnp.tanh(noise)[:, None])
    workers = Workers(Simulator(env, episode_length), behaviour, _EPISODES, _STEPS_IN_AN_UNROLL, Devices(1, local=True))
    played = workers.evaluate({}, (0, 0, 0), whole=True, noisy=True)
    task, rollouts = workers.task, jax.tree.map(lambda leaf: leaf[~played.non_finite], played)
    if not len(rollouts.length):
        return
    if not getattr(env, "resets_itself", False) and _jumps_at_the_end(task, rollouts):
        env.resets_itself = True
        yield (
            "the environment seems to reset itself when it is done, so each episode's last state is lost, and the one "
            "before it is used. It is better to leave resetting to the trainer."
        )
    if entries := _entries_made_from_the_goal(task, rollouts):
        yield (
            f"the state depends on the goal, at index {', '.join(map(str, entries))}. Hindsight relabeling changes the "
            "goal and leaves the state, which then describes another goal. Take those entries out of the state."
        )
    yield from _distance_doubts(task, rollouts)
    yield from goal_test_doubts(rollouts)


def _uncovered_ranges(env: Env) -> str:
    """The first `ctrlrange` that reaches beyond ±1, if `step` hands its action to the physics as it comes."""
    twin = copied(getattr(env, "foreign", env))
    robot, action = robot_of(twin), np.linspace(0.3, 0.7, env.action_size, dtype=np.float32)
    if robot is None or robot.sys.act_size() != env.action_size:
        return ""
    beyond = [each for each in np.asarray(robot.sys.actuator.ctrl_range) if 1.01 < np.abs(each).max() < np.inf]
    given: list[jax.Array] = []

    def note(state: Any, control: jax.Array) -> Any:
        given.append(control)
        return state

    def control_for(action: jax.Array) -> jax.Array:
        with_step_count(twin, twin.reset(jax.random.PRNGKey(0)), action, 0)
        return given[0]

    robot.pipeline_step = note
    # A control that is made within the environment's own loop or `jit` cannot be looked at.
    with contextlib.suppress(IndexError, jax.errors.UnexpectedTracerError):
        if beyond and np.allclose(jax.jit(control_for)(action), action):
            return f"{beyond[0][0]:g} to {beyond[0][1]:g}"
    return ""


def _jumps_at_the_end(task: Task, rollouts: Rollouts) -> bool:
    moves = np.linalg.norm(rollouts.achieved - task.achieved(rollouts.observations), axis=-1)
    within = moves[np.arange(moves.shape[1]) < rollouts.length[:, None] - 1]
    last = moves[np.arange(len(moves)), rollouts.length - 1]
    return bool(len(within) and np.median(last) > 1.5 * within.max() > 0)


def _entries_made_from_the_goal(task: Task, rollouts: Rollouts) -> list[int]:
    """Those that are exactly a linear function of φ(s), the goal and their distance, and not one of φ(s) alone."""
    seen = rollouts.observations[:, :_STEPS_IN_AN_UNROLL].astype(float)
    state, goal = task.split(seen[np.arange(seen.shape[1]) < rollouts.length[:, None]])
    here = np.c_[task.achieved(state), np.ones(len(state))]
    distance = np.linalg.norm(goal - task.achieved(state), axis=1)

    def unexplained(inputs: np.ndarray) -> np.ndarray:
        return np.std(state - inputs @ np.linalg.lstsq(inputs, state, rcond=None)[0], axis=0)

    # With more numbers in a goal than there are episodes, whatever is constant in an episode would fit.
    can_tell = (2 * task.goal_size + 4 < len(seen)) | np.ptp(seen[:, :2, : task.state_dim], axis=1).any(axis=0)
    without = unexplained(here)
    return np.flatnonzero(
        can_tell & (without > 1e-4) & (unexplained(np.c_[here, goal, distance]) < 1e-3 * without)
    ).tolist()


def _distance_doubts(task: Task, rollouts: Rollouts) -> Iterator[str]:
    """The environment's `dist` may be some other distance. If other entries of the state explain it, it is not."""
    if "dist" not in rollouts.totals or task.own_test:
        return
    (states, goals), last = task.split(rollouts.observations), rollouts.length[:, None]

    def explains(achieved: np.ndarray, tolerance: float) -> bool:
        distances = np.linalg.norm(achieved - goals, axis=-1)
        within = np.where(np.arange(distances.shape[1]) < last, distances, np.nan)
        ours, spread = np.nansum(within, axis=1), np.nanmax(within, axis=1) - np.nanmin(within, axis=1)
        # Summed over an episode, a distance that comes one step late differs by less than its range.
        return bool(np.mean(np.abs(ours - rollouts.totals["dist"]) > tolerance * ours + spread) <= 0.25)

    if explains(rollouts.achieved, 0.02):
        return
    runs = (range(first, first + task.goal_size) for first in range(task.state_dim - task.goal_size + 1))
    for indices in map(list, (sorted(task.goal_indices), task.goal_indices[::-1], *runs)):
        if explains(states[..., indices], 1e-4):
            raise UserError(
                f"the environment's own `dist` is the distance to the goal from the state at {indices}, and its "
                f"goal_indices are {list(task.goal_indices)}. Correct one of them."
            )
    yield (
        "the environment's own `dist` is not the distance from the state at its goal_indices to the goal. If "
        "goal_indices are wrong, the agent trains for another goal than it is scored on."
    )
