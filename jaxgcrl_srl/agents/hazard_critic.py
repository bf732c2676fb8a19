"""SRL's critic: two encoders, FiLM, and a head that writes the hazards in a learned temporal basis."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from .networks import Dense, Encoder, Trunk

_FILM_STRENGTH = 0.1


class HazardCritic(nn.Module):
    """The paper's h_θ: (s, a) and the k goals, each concatenated -> logits [..., K+1]."""

    width: int
    depth: int
    embedding_size: int
    basis_rank: int
    num_bins: int

    @nn.compact
    def __call__(self, state_action: jax.Array, goals: jax.Array) -> jax.Array:
        z_sa, z_g = self._embed(state_action, "state_action"), self._embed(goals, "goal")
        scale, shift = (Dense(self.embedding_size, name=name)(z_g) for name in ("scale", "shift"))
        z = (1 + _FILM_STRENGTH * scale) * z_sa + _FILM_STRENGTH * shift
        hidden = Trunk(self.width, self.depth, name="head")(jnp.concatenate([z, z_g, z - z_g, z * z_g], axis=-1))
        # ℓ₁…ℓ_K = u Bᵀ + b.
        u = Dense(self.basis_rank, name="coefficients")(hidden)
        later = nn.Dense(self.num_bins, kernel_init=nn.initializers.normal(0.02), name="basis")(u)
        return jnp.concatenate([Dense(1, name="first_logit")(hidden), later], axis=-1)

    def _embed(self, x: jax.Array, name: str) -> jax.Array:
        encoder = Encoder(self.width, self.depth // 2, self.embedding_size, name=f"{name}_encoder")
        return nn.LayerNorm(name=f"{name}_norm")(encoder(x))
