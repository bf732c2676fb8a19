"""The temporal-basis head, which writes all the hazards of a sample with a few coefficients."""

import functools
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp

KERNEL_INIT = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")
"""JaxGCRL's."""


class TemporalBasisHead(nn.Module):
    """The hazards' logits from a network's last hidden layer h: [..., features] -> [..., K+1].

        ℓ₀ = Dense(h), and ℓ₁ … ℓ_K = u Bᵀ + b with u = Dense(h)

    B has `rank` columns, each a learned curve over the K = `num_bins` bins. It starts from N(0, 0.02²), and b from 0.

    >>> head, hidden = TemporalBasisHead(num_bins=10, rank=4), jnp.ones((3, 16))
    >>> logits, variables = head.init_with_output(jax.random.PRNGKey(0), hidden)
    >>> logits.shape, variables["params"]["basis"]["kernel"].shape
    ((3, 11), (4, 10))
    """

    num_bins: int
    rank: int

    @nn.compact
    def __call__(self, hidden: jax.Array) -> jax.Array:
        if min(self.num_bins, self.rank) < 1 or jnp.ndim(hidden) < 1:
            raise ValueError(
                f"expected num_bins and rank of at least 1 and an input [..., features], not {self.num_bins}, "
                f"{self.rank} and {jnp.shape(hidden)}"
            )
        return basis_logits(hidden, self.num_bins, self.rank, functools.partial(nn.Dense, kernel_init=KERNEL_INIT))


def basis_logits(hidden: jax.Array, num_bins: int, rank: int, dense: Callable[..., nn.Module]) -> jax.Array:
    """The head's layers, in the module that calls this. Stored critics hold them beside their other layers."""
    u = dense(rank, name="coefficients")(hidden)
    later = dense(num_bins, kernel_init=nn.initializers.normal(0.02), name="basis")(u)
    return jnp.concatenate([dense(1, name="first_logit")(hidden), later], axis=-1)
