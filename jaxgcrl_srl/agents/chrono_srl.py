"""ChronoSRL (Bohlinger and Peters, "Temporal Geometry for Self-Supervised Reinforcement Learning", arXiv 2609.36238).

It is SRL with action chunks, the occupancy head, and embeddings whose distance is time.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp

from ..envs.task import Task
from ..networks.hazard_critic import HazardCritic, Prediction
from ..survival.chrono import separation_loss, time_loss
from . import presets as tables
from .paper_srl import SurvivalBatch
from .srl import OccupancyHead


@dataclass(frozen=True, kw_only=True)
class ChronoSRL(OccupancyHead):
    """ChronoSRL as published. It has none of this package's own extensions, under any preset."""

    chunk: int = 2
    future_discounting: float | None = 0.99
    occupancy_head: bool = True
    repr_dim: int = 64

    forecasts = True
    presets: ClassVar = tables.CHRONO_SRL

    def losses(self, task: Task, prediction: Prediction, batch: SurvivalBatch) -> dict[str, jax.Array]:
        z_sa, z_g, goal, rate = prediction.z_sa, prediction.z_g, batch.actor_goal, -math.log(self.discounting)
        # Expanded, so that all pairs are one matrix product.
        squares = jnp.sum(z_sa**2, 1)[:, None] - 2 * jnp.matmul(z_sa, z_g.T, precision="highest") + jnp.sum(z_g**2, 1)
        own, every = _root(jnp.sum((z_sa - z_g) ** 2, axis=1)), _root(squares)
        is_apart = ~task.reached(*jnp.broadcast_arrays(goal[:, None], goal[None]))
        return super().losses(task, prediction, batch) | {
            "time_loss": time_loss(own, batch.time, batch.event, rate),
            "separation_loss": separation_loss(every, is_apart, batch.event, rate * self.horizon),
        }

    def _critic(self) -> HazardCritic:
        return super()._critic().clone(encoder_depth=self.depth, normalise_embeddings=False)


def _root(squares: jax.Array) -> jax.Array:
    """With a finite gradient at 0."""
    return jnp.sqrt(jnp.maximum(squares, 0) + 1e-12)
