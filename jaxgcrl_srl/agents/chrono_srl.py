"""ChronoSRL (Bohlinger and Peters, "Temporal Geometry for Self-Supervised Reinforcement Learning", arXiv 2609.36238).

It is SRL with action chunks, the occupancy head, and embeddings whose distance is time.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ..data.relabeler import occupancies
from ..data.replay import ReplayBuffer, Steps
from ..envs.task import Task
from ..networks.hazard_critic import HazardCritic, Prediction
from ..survival.chrono import occupancy_edges, occupancy_loss, occupancy_value, separation_loss, time_loss
from ..training.algorithm import Params
from .paper_srl import PaperSRL, SurvivalBatch


class OccupancyLabels(NamedTuple):
    fractions: jax.Array
    observed: jax.Array
    terminated: jax.Array


@dataclass(frozen=True, kw_only=True)
class ChronoSRL(PaperSRL):
    """ChronoSRL as published. No preset gives it any of this package's extensions."""

    chunk: int = 2
    future_discounting: float | None = 0.99
    repr_dim: int = 64
    occupancy_head: bool = True
    """The critic also predicts the time spent in the goal, and the actor seeks it as much as episodes terminate."""

    departures: ClassVar[tuple[str, ...]] = ("occupancy_head",)
    # As published.
    _draws_whole_chunks = True

    def label(self, task: Task, replay: ReplayBuffer, steps: Steps, goals: jax.Array) -> tuple[Any, ...]:
        fractions, observed = occupancies(task, replay, steps, goals[:, 0], occupancy_edges(self.horizon))
        return *super().label(task, replay, steps, goals), OccupancyLabels(fractions, observed, steps.terminated)

    def losses(self, task: Task, prediction: Prediction, batch: SurvivalBatch) -> dict[str, jax.Array]:
        z_sa, z_g, goal, rate = prediction.z_sa, prediction.z_g, batch.actor_goal, -math.log(self.discounting)
        # Expanded, so that all pairs are one matrix product.
        squares = jnp.sum(z_sa**2, 1)[:, None] - 2 * jnp.matmul(z_sa, z_g.T, precision="highest") + jnp.sum(z_g**2, 1)
        own, every = _root(jnp.sum((z_sa - z_g) ** 2, axis=1)), _root(squares)
        is_apart = ~task.reached(*jnp.broadcast_arrays(goal[:, None], goal[None]))
        losses, labels = super().losses(task, prediction, batch), batch.extra
        if prediction.occupancy_logits is not None:
            losses["occupancy_loss"] = occupancy_loss(prediction.occupancy_logits, labels.fractions, labels.observed)
        losses["time_loss"] = time_loss(own, batch.time, batch.event, rate)
        return losses | {"separation_loss": separation_loss(every, is_apart, batch.event, rate * self.horizon)}

    def objective(self, task: Task, critic: Params, batch: SurvivalBatch, action: jax.Array) -> jax.Array:
        """Q + β Σⱼ wⱼ σ(occupancyⱼ), where β is the fraction of the batch whose episode terminates."""
        prediction = self.predict(task, critic, batch.state, action, self.held(batch.actor_goal))
        value = self.value_of(prediction.logits) - self.action_cost(action)
        if prediction.occupancy_logits is None:
            return value
        staying = occupancy_value(prediction.occupancy_logits, occupancy_edges(self.horizon), self.discounting)
        return value + batch.extra.terminated.mean() * staying

    def _critic(self) -> HazardCritic:
        bins = self.occupancy_head * (len(occupancy_edges(self.horizon)) - 1)
        return super()._critic().clone(encoder_depth=self.depth, normalise_embeddings=False, occupancy_bins=bins)


def _root(squares: jax.Array) -> jax.Array:
    """With a finite gradient at 0."""
    return jnp.sqrt(jnp.maximum(squares, 0) + 1e-12)
