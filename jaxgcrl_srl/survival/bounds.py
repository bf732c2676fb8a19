"""The paper's lower bounds on goal occupancy, on the empirical frequencies of a set of rollouts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .hitting import first_match


class OccupancyBounds(NamedTuple):
    exit_probability: Any
    """p, the largest p(t) = Pr(outside the goal at step t | T < t); 0 when no rollout arrives."""
    bound: Any
    """Proposition 1: (1 − p)(H − E[T ∧ H])."""
    tight_bound: Any
    """Proposition 2: Σₜ (1 − p(t)) Pr(T < t)."""


def arrival_times(inside: jax.Array, dwell: int) -> tuple[jax.Array, jax.Array]:
    """(T, event) for the sequence (g, …, g), from whether each step ended in the goal: bool [N, H] -> [N], [N]."""
    stay = jnp.ones(dwell, dtype=bool)
    return jax.vmap(lambda steps: first_match(steps, stay, jnp.logical_and, len(steps)))(inside)


def occupancy_bounds(inside: ArrayLike, dwell: int) -> OccupancyBounds:
    """The paper's two lower bounds on goal occupancy, from whether each step of each rollout ended in the goal.

        (1 − p)(H − E[T ∧ H]) ≤ Σₜ (1 − p(t)) Pr(T < t) ≤ GO

    `inside` is bool [rollouts, H]. p(t) = Pr(outside the goal at step t | T < t), and p is its largest value.
    The result has `exit_probability`, which is p, `bound` and `tight_bound`.

    >>> [float(x) for x in occupancy_bounds([[False, True, True, True], [False, True, False, True]], dwell=1)]
    [0.5, 1.5, 2.5]
    """
    inside = jnp.asarray(inside, dtype=bool)
    if inside.ndim != 2 or not inside.size or dwell < 1:
        raise ValueError(f"expected inside [rollouts, H] and a dwell of at least 1, not {inside.shape} and {dwell}")
    arrivals, departures = exit_counts(inside, dwell)
    return bounds_of(arrivals, departures, len(inside))


def bounds_of(arrivals: Any, departures: Any, rollouts: int) -> OccupancyBounds:
    """From `exit_counts`, which can be summed over batches of rollouts.

    Each figure is one division of whole numbers. So with NumPy's arrays, rounding cannot lift a bound above its equal.
    """
    came = 1.0 * arrivals + (arrivals == 0)
    worst = (departures / came).argmax()
    return OccupancyBounds(
        exit_probability=departures[worst] / came[worst],
        bound=(came[worst] - departures[worst]) * arrivals.sum() / (came[worst] * rollouts),
        tight_bound=(arrivals - departures).sum() / rollouts,
    )


@functools.partial(jax.jit, static_argnames="dwell")
def exit_counts(inside: jax.Array, dwell: int) -> tuple[jax.Array, jax.Array]:
    """For t = 1 … H, the number of rollouts with T < t, and the number of those that are outside at step t."""
    time, event = arrival_times(inside, dwell)
    arrived = event[:, None] & (time[:, None] < jnp.arange(1, inside.shape[1] + 1))
    return arrived.sum(axis=0), jnp.sum(arrived & ~inside, axis=0)
