"""Runs a policy in many environments, with a fresh start and goal for every episode.

Training and evaluation both use this one program, because compiling the physics is most of a run's start-up.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from brax.envs import State
from flax import struct

from ..envs.task import Task
from .replay import Transitions
from .simulator import Simulator, blew_up, select

# Folded into a step's key. No environment has these numbers, so the results are none of their keys.
_NOISE, _NEXT_GOAL = 2**31 - 1, 2**31 - 2


@struct.dataclass
class Episodes:
    """The episodes in progress: [envs, ...]."""

    state: State
    age: jax.Array
    """Steps taken so far. At 0 the episode has yet to start, and `state` is stale."""

    @classmethod
    def unstarted(cls, simulator: Simulator, num_envs: int) -> "Episodes":
        state = jax.tree.map(lambda leaf: jnp.zeros((num_envs, *leaf.shape), leaf.dtype), simulator.state_shapes)
        return cls(state, jnp.zeros(num_envs, dtype=jnp.int32))


@struct.dataclass
class Unroll:
    """[envs, steps, ...]."""

    transitions: Transitions
    metrics: dict[str, jax.Array]
    """The environment's own, and its reward."""
    reached: jax.Array
    """Whether the step ended in the commanded goal, by the relabeler's test."""


def unroll(
    simulator: Simulator,
    task: Task,
    policy: Callable[[jax.Array, jax.Array], jax.Array],
    episodes: Episodes,
    keys: jax.Array,
    exploring: jax.Array | bool = False,
    next_goal_rate: float = 0.0,
) -> tuple[Episodes, Unroll]:
    """One step of every environment for each key. `policy(observation, noise)` is given standard normal noise.

    While `exploring`, a step that ends in the goal brings a new one with `next_goal_rate`. The environment is not
    told, so its metrics then mean nothing.
    """
    num_envs = len(episodes.age)

    def step(episodes: Episodes, key: jax.Array) -> tuple[Episodes, Unroll]:
        # A reset for every step costs a few percent, and stays right however many episodes end within an unroll.
        fresh = simulator.reset(jax.random.split(key, num_envs))
        before = select(episodes.age == 0, fresh, episodes.state)
        noise = jax.random.normal(jax.random.fold_in(key, _NOISE), (num_envs, task.action_size))
        action = policy(before.obs, noise)
        after = simulator.step(before, action)
        lost, fell, achieved = blew_up(before.obs) | blew_up(after.obs), after.done > 0, task.achieved(after.obs)
        ended = fell | lost | (episodes.age + 1 >= simulator.episode_steps)
        stored = select(lost, (0.0, 0.0, 0.0), (before.obs, action, achieved))
        seen = Unroll(
            Transitions(stored[0], stored[1], stored[2], episodes.age, ended, fell, lost),
            {name: value for name, value in after.metrics.items() if jnp.ndim(value) == 1} | {"reward": after.reward},
            task.reached(achieved, task.split(after.obs)[1]),
        )
        if next_goal_rate:
            restless = jax.random.uniform(jax.random.fold_in(key, _NEXT_GOAL), (num_envs,)) < next_goal_rate
            ours = _with_next_goal(task, before.obs, after.obs, fresh.obs, restless)
            after = after.replace(obs=jnp.where(exploring, ours, after.obs))
        return Episodes(after, jnp.where(ended, 0, episodes.age + 1)), seen

    episodes, seen = jax.lax.scan(step, episodes, keys)
    return episodes, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), seen)


def _with_next_goal(
    task: Task, before: jax.Array, after: jax.Array, fresh: jax.Array, restless: jax.Array
) -> jax.Array:
    """The next observation. A goal is only left from inside, so at k = 1 its hitting time is the policy's own."""
    (state, _), (_, pursued), (_, new) = task.split(after), task.split(before), task.split(fresh)
    moves_on = restless & task.reached(task.achieved(state), pursued)
    return jnp.concatenate([state, select(moves_on, new, pursued)], axis=-1)
