"""The sequence relabeler: a sequence of k goals from a trajectory's future, and its hitting time T.

Training, evaluation and the bounds all use `first_match`, with the environment's own goal test. That test is a distance
strictly below ε in JaxGCRL. The public `first_hit` includes ε itself, as the paper writes it.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .bins import signed

GoalTest = Callable[[jax.Array, jax.Array], jax.Array]
"""(achieved [..., G], goal [..., G]) -> bool [...]: whether what was achieved is in the goal."""


def sample_goal_sequence(
    key: jax.Array, trajectory: ArrayLike, length: ArrayLike, dwell: int, discount: float
) -> jax.Array:
    """A future goal sequence: trajectory [T, G] -> [k, G].

        φ(s_u) … φ(s_{u+k−1}), with Pr(u) ∝ γᵘ on 1 … length − k + 1

    The trajectory is φ(s₁), φ(s₂), …, of which the first `length` are real. With fewer than k, the last repeats.
    Here only u = 1 leaves room for three goals:

    >>> sample_goal_sequence(jax.random.PRNGKey(0), [[1], [2], [3], [99]], length=3, dwell=3, discount=0.9).tolist()
    [[1], [2], [3]]
    """
    trajectory = jnp.asarray(trajectory)
    if trajectory.ndim != 2 or not len(trajectory) or jnp.ndim(length) or dwell < 1:
        raise ValueError(
            f"expected a trajectory [T, G], one length and a dwell of at least 1, not {trajectory.shape}, "
            f"{jnp.shape(length)} and {dwell}. For a batch, use jax.vmap"
        )
    if not isinstance(discount, jax.core.Tracer) and not 0 <= discount <= 1:
        raise ValueError(f"discount must be from 0 to 1, not {discount}")
    length = jnp.clip(signed(length), 1, len(trajectory))
    return trajectory[jnp.minimum(sequence_start(key, length, dwell, discount) + jnp.arange(dwell), length) - 1]


def sequence_start(key: jax.Array, length: jax.Array, dwell: int, discount: float | jax.Array) -> jax.Array:
    """That u, by the inverse of its distribution function: [...] -> [...]."""
    limit, log_discount = jnp.maximum(length - dwell + 1, 1), jnp.minimum(jnp.log1p(discount - 1.0), -1e-12)
    quantile = jax.random.uniform(key, limit.shape) * jnp.expm1(limit * log_discount)
    return jnp.minimum(1 + jnp.floor(jnp.log1p(quantile) / log_discount).astype(jnp.int32), limit)


def first_hit(path: ArrayLike, goals: ArrayLike, threshold: float, length: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """The first t with ‖path[t+i] − gᵢ‖ ≤ ε for every i < k: path [T, G], goals [k, G] -> (time, event).

    The trajectory `path` starts at s₁, the state after the action: path[0] = φ(s₁), so T = 0 is an arrival by that
    one action. Only its first `length` steps are real. A miss gives time = max(length − k, −1), the censoring time.

    >>> time, event = first_hit([[0.0], [1.0], [0.0], [1.0], [1.0]], goals=[[1.0], [1.0]], threshold=0.1, length=5)
    >>> int(time), bool(event)
    (3, True)
    """
    path, goals = jnp.asarray(path, dtype=float), jnp.asarray(goals, dtype=float)
    if path.ndim != 2 or goals.ndim != 2 or path.shape[1] != goals.shape[1] or not len(goals):
        raise ValueError(f"expected a path [T, G] and goals [k, G], not {path.shape} and {goals.shape}")
    return first_match(path, goals, lambda here, goal: jnp.linalg.norm(here - goal, axis=-1) <= threshold, length)


def first_match(path: jax.Array, goals: jax.Array, reached: GoalTest, length: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """`first_hit` under any test of "in the goal", in O(T·k)."""
    steps, dwell = len(path), len(goals)
    last_start = jnp.maximum(jnp.minimum(signed(length), steps) - dwell, -1)
    starts = steps - dwell + 1
    if starts < 1:
        return last_start, jnp.array(False)
    # k shifted views of the path, which the compiler fuses into one pass.
    matches = functools.reduce(operator.and_, (reached(path[i : i + starts], goals[i]) for i in range(dwell)))
    first = jnp.min(jnp.where(matches, jnp.arange(starts), starts))
    return jnp.minimum(first, last_start), first <= last_start
