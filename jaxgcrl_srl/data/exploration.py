"""`--explore-goals`: while collecting, pursue goals that are spread evenly over what has been reached, and just beyond.

The backup learns a route from the goals along it, and an environment may have none there. Drawing reached states in
inverse proportion to their density is from Skew-Fit (arXiv 1903.03698) and MEGA (arXiv 2007.02832).
"""

from typing import Any

import jax
import jax.numpy as jnp

from ..envs.task import Task

CANDIDATES = 4096
_POOL, _SAMPLES_OF_DENSITY = 128, 512
# In half-widths of the goal.
_NEIGHBOURHOOD, _REACH_BEYOND = 4, 2
# Without new goals the replay buffer would fill with standing at a goal, or at a wall. This is the probability of one
# for each dwell in the goal.
_MOVING_ON = 0.2
# Outside it, a goal is given up after this many steps on average, or this many for each half-width to the farthest.
_LEAST_PATIENCE, _PATIENCE_FOR_A_HALF_WIDTH = 500, 8
# An environment's goal that is visited as often as the pool's is replaced a third as often as one that never is.
_FAMILIARITY = 2

Pool = dict[str, Any]


def empty_pool(task: Task) -> Pool:
    goals, visited = (jnp.zeros((count, task.goal_size)) for count in (_POOL, _SAMPLES_OF_DENSITY))
    return {"goals": goals, "visited": visited, "usual_density": jnp.zeros(())}


def pool_from(task: Task, achieved: jax.Array, key: jax.Array) -> Pool:
    """From achieved goals [n, G] that are drawn uniformly from the replay buffer."""
    (choice_key, noise_key), visited = (
        jax.random.split(key),
        achieved[:: len(achieved) // _SAMPLES_OF_DENSITY][:_SAMPLES_OF_DENSITY],
    )
    rarity = 1 / _density(task, achieved, visited)
    chosen = jax.random.choice(choice_key, achieved, (_POOL,), p=rarity / rarity.sum())
    # Less along a coordinate that hardly varies, such as the height of a walker, where it would only be out of reach.
    noise = jnp.minimum(_REACH_BEYOND * task.half_widths, chosen.std(axis=0))
    goals = chosen + noise * jax.random.normal(noise_key, chosen.shape)
    return {"goals": goals, "visited": visited, "usual_density": 1 / rarity.mean()}


def _density(task: Task, points: jax.Array, visited: jax.Array) -> jax.Array:
    """The number of visited points near each of these, and never 0: [n, G], [m, G] -> [n]."""
    offsets = task.offset(points[:, None], visited)
    return 0.25 + jnp.sum(sum(offsets[..., i] ** 2 for i in range(task.goal_size)) < _NEIGHBOURHOOD**2, axis=1)


def next_goal(
    task: Task,
    pool: Pool,
    fraction: float,
    dwell: int,
    key: jax.Array,
    observation: jax.Array,
    is_first: jax.Array,
    fresh_goal: jax.Array,
) -> jax.Array:
    """The goal to pursue after a step: [envs, ...] -> [envs, G].

    A new goal is the environment's: at an episode's first step its own, and later that of a fresh start. One from the
    pool takes its place with a probability of up to `fraction`, which falls as the environment's goal is visited more.
    """
    (state, goal), (draw_key, pool_key) = task.split(observation), jax.random.split(key)
    whether, whence = jax.random.uniform(draw_key, (2, len(goal), 1))
    patience = max(_LEAST_PATIENCE, _PATIENCE_FOR_A_HALF_WIDTH * task.facts.farthest_goal)
    # A new goal that cuts a stay short counts against the old one, so the probability is spread over the dwell.
    rate = jnp.where(task.reached(task.achieved(state), goal), _MOVING_ON / dwell, 1 / patience)
    own, explored = (
        jnp.where(is_first[:, None], goal, fresh_goal),
        jax.random.choice(pool_key, pool["goals"], (len(goal),)),
    )
    novelty = pool["usual_density"] / (pool["usual_density"] + _FAMILIARITY * _density(task, own, pool["visited"]))
    new = jnp.where(whence < fraction * novelty[:, None], explored, own)
    return jnp.where(is_first[:, None] | (whether < rate[:, None]), new, goal)
