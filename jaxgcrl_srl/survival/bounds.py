"""The paper's lower bounds on goal occupancy, on the empirical frequencies of a set of rollouts."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .hitting import first_match


class OccupancyBounds(NamedTuple):
    exit_probability: jax.Array
    """p, the largest p(t) = Pr(outside the goal at step t | T < t); 0 when no rollout arrives."""
    bound: jax.Array
    """Proposition 1: (1 − p)(H − E[T ∧ H])."""
    tight_bound: jax.Array
    """Proposition 2: Σₜ (1 − p(t)) Pr(T < t)."""


def arrival_times(inside: jax.Array, dwell: int) -> tuple[jax.Array, jax.Array]:
    """(T, event) for the sequence (g, …, g), from whether each step ended in the goal: bool [N, H] -> [N], [N]."""
    stay = jnp.ones(dwell, dtype=bool)
    return jax.vmap(lambda steps: first_match(steps, stay, jnp.logical_and, len(steps)))(inside)


@functools.partial(jax.jit, static_argnames="dwell")
def occupancy_bounds(inside: jax.Array, dwell: int) -> OccupancyBounds:
    """Both bounds, from whether each step of each rollout ended in the goal: bool [N, H]."""
    rollouts, horizon = inside.shape
    time, event = arrival_times(inside, dwell)
    arrived = event[:, None] & (time[:, None] < jnp.arange(1, horizon + 1))
    # A step by which nothing has arrived has no p(t); counting it as 0 leaves the maximum alone.
    exits = jnp.sum(arrived & ~inside, axis=0) / jnp.maximum(jnp.sum(arrived, axis=0), 1)
    return OccupancyBounds(
        exit_probability=exits.max(),
        bound=(1 - exits.max()) * (jnp.sum(arrived) / rollouts),
        tight_bound=jnp.sum(arrived & inside) / rollouts,
    )
