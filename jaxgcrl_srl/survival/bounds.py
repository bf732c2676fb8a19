"""The paper's lower bounds on goal occupancy, on the empirical frequencies of a set of rollouts."""

import functools
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .hitting import first_match


class OccupancyBounds(NamedTuple):
    exit_probability: float
    """p, the largest p(t) = Pr(outside the goal at step t | T < t); 0 when no rollout arrives."""
    bound: float
    """Proposition 1: (1 − p)(H − E[T ∧ H])."""
    tight_bound: float
    """Proposition 2: Σₜ (1 − p(t)) Pr(T < t)."""


def arrival_times(inside: jax.Array, dwell: int) -> tuple[jax.Array, jax.Array]:
    """(T, event) for the sequence (g, …, g), from whether each step ended in the goal: bool [N, H] -> [N], [N]."""
    stay = jnp.ones(dwell, dtype=bool)
    return jax.vmap(lambda steps: first_match(steps, stay, jnp.logical_and, len(steps)))(inside)


def occupancy_bounds(inside: jax.Array, dwell: int) -> OccupancyBounds:
    """Both bounds, from whether each step of each rollout ended in the goal: bool [N, H]."""
    arrivals, departures = exit_counts(inside, dwell)
    return bounds_of(arrivals, departures, len(inside))


def bounds_of(arrivals: Any, departures: Any, rollouts: int) -> OccupancyBounds:
    """From `exit_counts`, which can be summed over batches of rollouts."""
    arrived, outside = arrivals.tolist(), departures.tolist()
    # In exact fractions, so that rounding cannot lift a bound above a figure that it equals.
    exits = max((Fraction(left, came) for left, came in zip(outside, arrived, strict=True) if came), default=Fraction())
    return OccupancyBounds(
        exit_probability=float(exits),
        bound=float((1 - exits) * sum(arrived) / rollouts),
        tight_bound=(sum(arrived) - sum(outside)) / rollouts,
    )


@functools.partial(jax.jit, static_argnames="dwell")
def exit_counts(inside: jax.Array, dwell: int) -> tuple[jax.Array, jax.Array]:
    """For t = 1 … H, the number of rollouts with T < t, and the number of those that are outside at step t."""
    time, event = arrival_times(inside, dwell)
    arrived = event[:, None] & (time[:, None] < jnp.arange(1, inside.shape[1] + 1))
    return arrived.sum(axis=0), jnp.sum(arrived & ~inside, axis=0)
