"""The whole distribution of the hitting time: as the hazards predict it, and as rollouts show it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .bins import check_logits, signed
from .value import log_survival


def survival_curve(logits: ArrayLike, edges: ArrayLike) -> jax.Array:
    """S(t) = Pr(T > t) for t = 0 … H: logits [..., K+1] -> [..., H+1].

        S(bⱼ) = Π_{i≤j} (1 − σ(logitᵢ))

    Between the `edges` bⱼ, from `bin_edges`, the hazard is constant. They set the result's shape, so under `jax.jit`
    they must be a constant and not an argument.

    >>> [round(s, 3) for s in survival_curve(jnp.zeros(3), edges=[0, 1, 3]).tolist()]
    [0.5, 0.25, 0.177, 0.125]
    """
    if isinstance(edges, jax.core.Tracer):
        raise ValueError("the edges set the curve's length, so they cannot be an argument of a jitted function")
    return jnp.exp(_log_survival_curve(jnp.asarray(logits, dtype=float), signed(edges), int(np.asarray(edges).max())))


def discounted_area(logits: ArrayLike, edges: ArrayLike, discount: float) -> jax.Array:
    """Σ_{t<H} γᵗ S(t), under `survival_curve`: logits [..., K+1] -> [...].

    With bins of one step it is minus the paper's `q_value`. With wider bins it is less, since S falls within them.

    >>> print(f"{discounted_area(jnp.zeros(3), edges=[0, 1, 3], discount=1.0):.3f}")
    0.927
    """
    curve = survival_curve(logits, edges)[..., :-1]
    return jnp.sum(curve * discount ** jnp.arange(curve.shape[-1], dtype=float), axis=-1)


def arrival_curve(logits: jax.Array, edges: jax.Array, horizon: int) -> jax.Array:
    """Pr(T ≤ t) for t = 0 … H, with its digits kept where it is small: [..., K+1] -> [..., H+1]."""
    return -jnp.expm1(_log_survival_curve(logits, edges, horizon))


def _log_survival_curve(logits: jax.Array, edges: jax.Array, horizon: int) -> jax.Array:
    check_logits(logits, edges)
    times = jnp.arange(horizon + 1)
    return jnp.vectorize(lambda at_edges: jnp.interp(times, edges, at_edges), signature="(k)->(h)")(
        log_survival(logits)
    )


def quantile(curve: jax.Array | np.ndarray, q: ArrayLike) -> jax.Array:
    """The first t with Pr(T ≤ t) ≥ q, or infinity if there is none: [..., H+1] -> [...]."""
    is_short = curve < jnp.asarray(q)[..., None]
    return jnp.where(is_short[..., -1], jnp.inf, jnp.sum(is_short, axis=-1))


def kaplan_meier(time: np.ndarray, event: np.ndarray, steps: int) -> np.ndarray:
    """Pr(T ≤ t) for t < steps, from times that are hits or, without `event`, only known to be exceeded: -> [steps]."""
    hits, ends = (np.bincount(np.clip(time, 0, steps), (time >= 0) * which, steps + 1) for which in (event, 1))
    return 1 - np.cumprod(1 - hits[:steps] / np.maximum(np.cumsum(ends[::-1])[::-1][:steps], 1))
