"""The whole distribution of the hitting time: as the hazards predict it, and as rollouts show it."""

import jax
import jax.numpy as jnp

from .value import log_survival


def arrival_curve(logits: jax.Array, edges: jax.Array, horizon: int) -> jax.Array:
    """Pr(T ≤ t) for t = 0 … H: [..., K+1] -> [..., H+1]. Exact at the edges, with a constant hazard between them."""
    times = jnp.arange(horizon + 1)
    between = jnp.vectorize(lambda at_edges: jnp.interp(times, edges, at_edges), signature="(k)->(h)")
    return -jnp.expm1(between(log_survival(logits)))


def median_time(curve: jax.Array) -> jax.Array:
    """The first t with Pr(T ≤ t) ≥ ½, or infinity if there is none: [..., H+1] -> [...]."""
    return jnp.where(curve[..., -1] >= 0.5, jnp.sum(curve < 0.5, axis=-1), jnp.inf)


def kaplan_meier(time: jax.Array, event: jax.Array, steps: int) -> jax.Array:
    """Pr(T ≤ t) for t < steps, from times that are hits or, without `event`, only known to be exceeded: -> [steps]."""
    hits, ends = (
        jnp.bincount(jnp.clip(time, 0, steps), (time >= 0) * 1 * which, length=steps + 1) for which in (event, 1)
    )
    hazard = hits[:steps] / jnp.maximum(jnp.cumsum(ends[::-1])[::-1][:steps], 1)
    return 1 - jnp.cumprod(1 - hazard)
