"""From hazards to the survival curve and the action value."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .bins import check_logits
from .likelihood import softplus


def log_survival(logits: jax.Array) -> jax.Array:
    """log S(bⱼ) = Σ_{i≤j} log(1 − σ(logitᵢ)), where S(t) = Pr(T > t): [..., K+1] -> [..., K+1]."""
    return -jnp.cumsum(softplus(logits), axis=-1)


def q_value(logits: ArrayLike, edges: ArrayLike, discount: float, tail: bool = False) -> jax.Array:
    """Q = −Σ_{j<K} Dⱼ S(bⱼ), with Dⱼ the sum of γᵗ over bin j: logits [..., K+1] -> [...].

    `tail` adds −γᴴ S(b_K)/(1 − γ), the cost of never arriving once the horizon has passed.
    """
    logits, edges = jnp.asarray(logits, dtype=float), jnp.asarray(edges)
    check_logits(logits, edges)
    return -jnp.sum(_bin_discounts(edges, discount, tail) * jnp.exp(log_survival(logits)), axis=-1)


def _bin_discounts(edges: jax.Array, discount: float, tail: bool) -> jax.Array:
    """D₀ … D_{K−1}, and then the tail's weight: [K+1]."""
    if not isinstance(discount, jax.core.Tracer) and not (0 <= discount < 1 or (discount == 1 and not tail)):
        raise ValueError(f"discount must be from 0 to 1, and below 1 with the tail, not {discount}")
    shortfall, widths = 1.0 - discount, jnp.diff(edges)
    # expm1 and log1p keep (1 − γʷ)/(1 − γ) accurate in float32 as γ nears 1.
    geometric = -jnp.expm1(widths * jnp.log1p(-shortfall)) / jnp.where(shortfall > 0, shortfall, 1.0)
    sums = jnp.append(jnp.where(shortfall > 0, geometric, widths), 1.0 / shortfall if tail else 0.0)
    return jnp.power(discount, edges.astype(float)) * sums
