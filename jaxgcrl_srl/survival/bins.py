"""The grid of times on which hazards are predicted."""

import functools

import jax
import jax.numpy as jnp


def bin_edges(horizon: int, num_bins: int) -> jax.Array:
    """Edges b₀ = 0, bⱼ = max(bⱼ₋₁ + 1, ⌊H^(j/K)⌋), as int [K+1]: geometric bins, and unit bins when K = H."""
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


def check_logits(logits: jax.Array, edges: jax.Array) -> None:
    if edges.ndim != 1 or logits.shape[-1:] != edges.shape:
        raise ValueError(f"expected one logit for each edge, but logits are {logits.shape} and edges {edges.shape}")
