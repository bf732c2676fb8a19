"""Chooses goals for sampled steps. One transition meets many goals, because this happens at sampling time."""

import jax
import jax.numpy as jnp

from ..envs.task import Task
from ..training.replay import Replay, Steps


def future_offsets(key: jax.Array, limit: jax.Array, discount: float | jax.Array) -> jax.Array:
    """u with Pr(u) ∝ γᵘ on 1 … limit, by the inverse of its distribution function: [batch] -> [batch]."""
    log_discount = jnp.log1p(discount - 1.0)
    quantile = jax.random.uniform(key, limit.shape) * jnp.expm1(limit * log_discount)
    return jnp.minimum(1 + jnp.floor(jnp.log1p(quantile) / log_discount).astype(jnp.int32), limit)


def choose_goals(
    task: Task,
    replay: Replay,
    steps: Steps,
    key: jax.Array,
    *,
    discount: float | jax.Array,
    dwell: int = 1,
    current_share: float = 0.0,
    random_share: float = 0.0,
    nearby_share: float = 0.0,
    commanded_share: float = 0.0,
    more_commanded: jax.Array | None = None,
    mind_falls: bool = False,
) -> jax.Array:
    """A sequence of k goals for each step: [batch, k, G]. What the shares leave goes to future states.

    Any goal, whatever its source, then gives way to the commanded one with the chance `more_commanded`.
    """
    source_key, offset_key, random_key, fall_key = jax.random.split(key, 4)
    size, source = len(steps.length), jax.random.uniform(source_key, steps.length.shape)
    is_current = source < current_share
    is_random = ~is_current & (source < current_share + random_share)
    is_nearby = ~is_current & ~is_random & (source < current_share + random_share + nearby_share)
    is_commanded = source >= 1 - commanded_share
    if more_commanded is not None:
        is_commanded |= jax.random.uniform(jax.random.fold_in(source_key, 1), (size,)) < more_commanded

    limit = jnp.maximum(steps.length - dwell + 1, 1)
    if mind_falls:
        # Cutting u to the episode gives a path that ends in a fall more weight on near goals, so recklessness pays.
        past_the_fall = steps.fell & (jax.random.uniform(fall_key, (size,)) < discount**limit)
        if nearby_share:
            is_nearby |= past_the_fall & ~is_current & ~is_random
        else:
            is_random |= past_the_fall & ~is_current

    offsets = jnp.where(is_current, 0, future_offsets(offset_key, limit, discount))[:, None] + jnp.arange(dwell)
    here = task.achieved(steps.state)[:, None]
    goals = jnp.where(offsets[..., None] == 0, here, replay.future(steps, offsets))
    # Another sample's way to its future goal: as far as the policy goes, but not chosen because it got there.
    goals = jnp.where(is_nearby[:, None, None], here + jnp.roll(goals[:, :1] - here, 1, axis=0), goals)
    anywhere = task.achieved(replay.sample(task, random_key, size).state)
    goals = jnp.where(is_random[:, None, None], anywhere[:, None], goals)
    return jnp.where(is_commanded[:, None, None], steps.commanded[:, None], goals)
