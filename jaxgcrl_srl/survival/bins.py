"""The grid of times on which hazards are predicted."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike


def bin_edges(horizon: int, num_bins: int) -> jax.Array:
    """The `edges` that the other functions take: the times at which the K bins end, after a 0, as int [K+1].

        b₀ = 0, bⱼ = max(bⱼ₋₁ + 1, ⌊H^(j/K)⌋)

    Bin j holds the times bⱼ₋₁ < T ≤ bⱼ, and T = 0 has a bin of its own, so a critic gives one logit for each edge.
    Bins widen with time, up to the horizon H. When K = H each is one step.

    >>> bin_edges(horizon=16, num_bins=4).tolist()
    [0, 2, 4, 8, 16]
    """
    if not 1 <= num_bins <= horizon:
        raise ValueError(f"num_bins must be from 1 to the horizon ({horizon}), not {num_bins}")
    with jax.ensure_compile_time_eval():
        return jnp.asarray(_edges(int(horizon), int(num_bins)), dtype=jnp.int32)


@functools.cache
def _edges(horizon: int, num_bins: int) -> tuple[int, ...]:
    edges = [0]
    for j in range(1, num_bins + 1):
        edges.append(max(edges[-1] + 1, _floor_power(horizon, j, num_bins)))
    return tuple(edges)


def _floor_power(base: int, numerator: int, denominator: int) -> int:
    """⌊base^(numerator/denominator)⌋. In floats 1000^(1/3) is 9.999…, so near a whole number integers decide."""
    power = base ** (numerator / denominator)
    nearest = round(power)
    if abs(power - nearest) > 1e-9 * power:
        return int(power)
    return nearest if nearest**denominator <= base**numerator else nearest - 1


def signed(values: ArrayLike) -> jax.Array:
    """Whole numbers as 32 bits with a sign. In a narrower or unsigned type, a difference would wrap round."""
    values = jnp.asarray(values)
    return values.astype(jnp.int32) if jnp.issubdtype(values.dtype, jnp.integer) else values


def check_logits(logits: jax.Array, edges: jax.Array) -> None:
    if edges.ndim != 1 or logits.shape[-1:] != edges.shape:
        raise ValueError(f"expected one logit for each edge, but logits are {logits.shape} and edges {edges.shape}")


def check_labels(logits: jax.Array, *labels: ArrayLike) -> None:
    try:
        jnp.broadcast_shapes(logits.shape[:-1], *map(np.shape, labels))
    except ValueError:
        shapes = [np.shape(label) for label in labels]
        raise ValueError(f"expected a label for each row of logits {logits.shape}, not {shapes}") from None
