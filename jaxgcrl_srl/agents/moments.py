"""A running mean and variance of the states, so that the networks see every coordinate on one scale."""

import jax
import jax.numpy as jnp

from ..envs.task import Task
from ..training.algorithm import Params

# The states change as the policy learns, so the moments forget at this rate once that many batches are in.
_BATCHES_REMEMBERED = 1000
_LEAST_VARIANCE, _MOST_DEVIATIONS = 1e-4, 10


def no_moments(task: Task) -> Params:
    return {"mean": jnp.zeros(task.state_dim), "variance": jnp.ones(task.state_dim), "batches": jnp.zeros(())}


def with_batch(moments: Params, states: jax.Array) -> Params:
    batches = jnp.minimum(moments["batches"] + 1, _BATCHES_REMEMBERED)
    weight, shift = 1 / batches, states.mean(axis=0) - moments["mean"]
    variance = (1 - weight) * (moments["variance"] + weight * shift**2) + weight * states.var(axis=0)
    return {"mean": moments["mean"] + weight * shift, "variance": variance, "batches": batches}


def standardised(task: Task, moments: Params, state: jax.Array) -> jax.Array:
    """The goal's coordinates stay as they are, so that they can still be compared with a goal."""
    deviations = (state - moments["mean"]) / jnp.sqrt(moments["variance"] + _LEAST_VARIANCE)
    return jnp.where(task.is_goal_coordinate, state, jnp.clip(deviations, -_MOST_DEVIATIONS, _MOST_DEVIATIONS))
