"""ChronoSRL's additions (Bohlinger and Peters, arXiv 2609.36238): embeddings whose distance is time, and occupancy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from .likelihood import softplus

_MOST_OCCUPANCY_BINS = 32


def time_loss(distance: jax.Array, time: jax.Array, event: jax.Array, rate: float) -> jax.Array:
    """The mean of Huber(d − κT) over the samples that hit with T ≥ 1: [batch] each -> []. `rate` is κ = −ln γ."""
    error, counted = jnp.abs(distance - rate * time), event & (time >= 1)
    return _mean_where(jnp.where(error <= 1, error**2 / 2, error - 0.5), counted)


def separation_loss(distances: jax.Array, is_apart: jax.Array, event: jax.Array, margin: float) -> jax.Array:
    """The mean of max(0, κH − d) over distances [sample, goal], for other goals that lie apart, and own misses."""
    is_own = jnp.eye(len(event), dtype=bool)
    return _mean_where(jnp.maximum(margin - distances, 0), jnp.where(is_own, ~event[:, None], is_apart))


def occupancy_loss(logits: jax.Array, fractions: jax.Array, observed: jax.Array) -> jax.Array:
    """Binary cross-entropy, as a mean over the observed bins: [batch, bins] each -> []."""
    return _mean_where(softplus(logits) - fractions * logits, observed)


def occupancy_value(logits: jax.Array, edges: np.ndarray, discount: float) -> jax.Array:
    """Σⱼ wⱼ σ(occupancyⱼ), with wⱼ the sum of γᵗ over bin j and w₀ = 0: [..., bins] -> [...]."""
    weights = np.add.reduceat(discount ** np.arange(edges[-1]), edges[:-1]) * (edges[:-1] > 0)
    return jnp.sum(jax.nn.sigmoid(logits) * weights.astype(np.float32), axis=-1)


@functools.cache
def occupancy_edges(horizon: int) -> np.ndarray:
    """0, and then geometric edges from 1 to H, rounded and without repeats."""
    return np.unique([0, *np.round(np.geomspace(1, horizon, _MOST_OCCUPANCY_BINS)).astype(int)])


def _mean_where(values: jax.Array, counted: jax.Array) -> jax.Array:
    return jnp.sum(jnp.where(counted, values, 0.0)) / jnp.maximum(jnp.sum(counted), 1)
