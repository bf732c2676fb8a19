"""The hitting time T. Training, evaluation and the bounds all use `first_match`, with the environment's own goal test.

That test is a distance strictly below ε in JaxGCRL. The public `first_hit` includes ε itself, as the paper writes it.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

GoalTest = Callable[[jax.Array, jax.Array], jax.Array]
"""(achieved [..., G], goal [..., G]) -> bool [...]: whether what was achieved is in the goal."""


def first_hit(path: ArrayLike, goals: ArrayLike, threshold: float, length: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """The first t with ‖path[t+i] − gᵢ‖ ≤ ε for every i < k: path [T, G], goals [k, G] -> (time, event).

    Only the first `length` steps of the path are real. A miss gives time = max(length − k, −1), the censoring time.
    """
    path, goals = jnp.asarray(path), jnp.asarray(goals)
    if path.ndim != 2 or goals.ndim != 2 or path.shape[1] != goals.shape[1] or not len(goals):
        raise ValueError(f"expected a path [T, G] and goals [k, G], not {path.shape} and {goals.shape}")
    return first_match(path, goals, lambda here, goal: jnp.linalg.norm(here - goal, axis=-1) <= threshold, length)


def first_match(path: jax.Array, goals: jax.Array, reached: GoalTest, length: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """`first_hit` under any test of "in the goal", in O(T·k)."""
    steps, dwell = len(path), len(goals)
    last_start = jnp.maximum(jnp.minimum(jnp.asarray(length), steps) - dwell, -1)
    starts = steps - dwell + 1
    if starts < 1:
        return last_start, jnp.array(False)
    # k shifted views of the path, which the compiler fuses into one pass.
    matches = functools.reduce(operator.and_, (reached(path[i : i + starts], goals[i]) for i in range(dwell)))
    first = jnp.min(jnp.where(matches, jnp.arange(starts), starts))
    return jnp.minimum(first, last_start), first <= last_start
