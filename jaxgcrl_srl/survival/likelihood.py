"""The right-censored likelihood of a hitting time."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .bins import check_labels, check_logits, signed


def hazard_nll(logits: ArrayLike, time: ArrayLike, event: ArrayLike, edges: ArrayLike) -> jax.Array:
    """The paper's L_hazard for each sample: logits [..., K+1], time int [...], event bool [...] -> [...].

    σ(logit₀) = Pr(T = 0) and σ(logitⱼ) = Pr(bⱼ₋₁ < T ≤ bⱼ | T > bⱼ₋₁). With `event`, T = time. Without, all that is
    known is T > time, which at −1 is nothing. An event past the last edge counts as censored there.
    `edges` are the bⱼ, from `bin_edges`. With j the bin of an event, and c the time of a censoring:

        −log σ(logitⱼ) − Σ_{i<j} log(1 − σ(logitᵢ)),  or  −Σ_{bᵢ ≤ c} log(1 − σ(logitᵢ))

    If every hazard is a half, T = 2 has a probability of 1/8:

    >>> print(f"{jnp.exp(-hazard_nll(jnp.zeros(5), time=2, event=True, edges=jnp.arange(5))):.3f}")
    0.125
    """
    logits, edges = jnp.asarray(logits, dtype=float), signed(edges)
    check_logits(logits, edges)
    check_labels(logits, time, event)
    time, event = signed(time)[..., None], jnp.asarray(event, dtype=bool)[..., None]
    earlier_edges = jnp.concatenate([jnp.array([-1]), edges[:-1]])
    survived = edges <= time - event
    hit = event & (earlier_edges < time) & (time <= edges)
    # −log σ(x) = softplus(−x) and −log(1 − σ(x)) = softplus(x).
    return jnp.sum(jnp.where(survived | hit, softplus(jnp.where(hit, -logits, logits)), 0.0), axis=-1)


@jax.custom_jvp
def softplus(x: jax.Array) -> jax.Array:
    """log(1 + eˣ). JAX's own has a gradient that costs two more exponentials for each of the K logits."""
    return jnp.maximum(x, 0.0) + jnp.log1p(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_and_slope(inputs: tuple[jax.Array], changes: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The slope is σ(x), from the exponential that the value has already."""
    x = inputs[0]
    small = jnp.exp(-jnp.abs(x))
    return softplus(x), changes[0] * (jnp.where(x >= 0, 1.0, small) / (1 + small))
