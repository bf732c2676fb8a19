"""From hazards to the survival curve and the action value."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .bins import check_logits, signed
from .likelihood import softplus

_BINS_IN_A_BLOCK = 32
# A logit past this is a hazard of 1 in any precision. An infinite one would turn a matrix product into NaN.
_CERTAIN = 1e4


def log_survival(logits: jax.Array) -> jax.Array:
    """log S(bⱼ) = Σ_{i≤j} log(1 − σ(logitᵢ)), where S(t) = Pr(T > t): [..., K+1] -> [..., K+1]."""
    return -jnp.cumsum(softplus(jnp.minimum(logits, _CERTAIN)), axis=-1)


def survival_at_edges(logits: jax.Array) -> jax.Array:
    """S(bⱼ): [..., K+1] -> [..., K+1]."""
    return jnp.exp(-_running_sum(softplus(jnp.minimum(logits, _CERTAIN))))


def q_value(logits: ArrayLike, edges: ArrayLike, discount: float, tail: bool = False) -> jax.Array:
    """Q = −Σ_{j<K} Dⱼ S(bⱼ), with Dⱼ the sum of γᵗ over bin j: logits [..., K+1] -> [...].

    This is the paper's Q, which holds S at each bin's start. `discounted_area` lets it fall within the bin.
    `tail` adds −γᴴ S(b_K)/(1 − γ), the cost of never arriving once the horizon has passed. `edges` are the bⱼ,
    from `bin_edges`. If every hazard is a half, S is 1/2 and then 1/4:

    >>> print(f"{q_value(jnp.zeros(3), edges=jnp.arange(3), discount=1.0):.2f}")
    -0.75
    """
    logits, edges = jnp.asarray(logits, dtype=float), signed(edges)
    check_logits(logits, edges)
    # S(bⱼ) = S at the start of j's block × survival within the block. Each is a short running sum, and as matrix
    # products these take a third of the time of one long one.
    within = _running_sum(softplus(_in_blocks(jnp.minimum(logits, _CERTAIN))))
    at_start = _running_sum(within[..., -1], exclusive=True)
    block_costs = jnp.sum(_in_blocks(_bin_discounts(edges, discount, tail)) * jnp.exp(-within), axis=-1)
    return -jnp.sum(jnp.exp(-at_start) * block_costs, axis=-1)


def _in_blocks(bins: jax.Array) -> jax.Array:
    """[..., K+1] -> [..., blocks, bins in a block], with zeros at the end."""
    *batch, count = bins.shape
    size = min(count, _BINS_IN_A_BLOCK)
    padding = -count % size
    return jnp.pad(bins, [(0, 0)] * len(batch) + [(0, padding)]).reshape(*batch, (count + padding) // size, size)


def _running_sum(x: jax.Array, exclusive: bool = False) -> jax.Array:
    ones = np.ones((x.shape[-1], x.shape[-1]), dtype=x.dtype)
    return jnp.matmul(x, np.triu(ones, int(exclusive)), precision="highest")


def _bin_discounts(edges: jax.Array, discount: float, tail: bool) -> jax.Array:
    """D₀ … D_{K−1}, and then the tail's weight: [K+1]."""
    if not isinstance(discount, jax.core.Tracer) and not (0 <= discount < 1 or (discount == 1 and not tail)):
        raise ValueError(f"discount must be from 0 to 1, and below 1 with the tail, not {discount}")
    shortfall, widths = 1.0 - discount, jnp.diff(edges)
    # expm1 and log1p keep (1 − γʷ)/(1 − γ) accurate in float32 as γ nears 1.
    geometric = -jnp.expm1(widths * jnp.log1p(-shortfall)) / jnp.where(shortfall > 0, shortfall, 1.0)
    sums = jnp.append(jnp.where(shortfall > 0, geometric, widths), 1.0 / shortfall if tail else 0.0)
    return jnp.power(discount, edges.astype(float)) * sums
