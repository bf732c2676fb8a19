"""SRL's critic: two encoders, FiLM, and a head that writes the hazards in a learned temporal basis."""

from typing import NamedTuple

import flax.linen as nn
import jax

from ..survival.head import basis_logits
from .layers import Dense, Encoder, Trunk, joined

_FILM_STRENGTH = 0.1


class Prediction(NamedTuple):
    logits: jax.Array
    """[..., K+1]: of the hazards."""
    occupancy_logits: jax.Array | None
    z_sa: jax.Array
    z_g: jax.Array


class HazardCritic(nn.Module):
    """The paper's h_θ, on (s, a) and on the k goals, each concatenated."""

    width: int
    depth: int
    encoder_depth: int
    """The layers of each encoder after its first."""
    embedding_size: int
    basis_rank: int
    num_bins: int
    dtype: str = "float32"
    # ChronoSRL's changes.
    normalise_embeddings: bool = True
    occupancy_bins: int = 0

    @nn.compact
    def __call__(self, state_action: jax.Array, goals: jax.Array) -> Prediction:
        z_sa, z_g = self._embed(state_action, "state_action"), self._embed(goals, "goal")
        scale, shift = (Dense(self.embedding_size, name=name)(z_g) for name in ("scale", "shift"))
        z = (1 + _FILM_STRENGTH * scale) * z_sa + _FILM_STRENGTH * shift
        hidden = Trunk(self.width, self.depth, self.dtype, name="head")(joined(z, z_g, z - z_g, z * z_g))
        logits = basis_logits(hidden, self.num_bins, self.basis_rank, Dense)
        occupancy = Dense(self.occupancy_bins, name="occupancy")(hidden) if self.occupancy_bins else None
        return Prediction(logits, occupancy, z_sa, z_g)

    def _embed(self, x: jax.Array, name: str) -> jax.Array:
        embedding = Encoder(self.width, self.encoder_depth, self.embedding_size, self.dtype, name=f"{name}_encoder")(x)
        return nn.LayerNorm(name=f"{name}_norm")(embedding) if self.normalise_embeddings else embedding
