"""`--agent srl`: the paper's SRL, the extensions that need a survival critic, and the agent that composes them all."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax

from ..data.relabeler import hitting_times, occupancies
from ..data.replay import ReplayBuffer, Steps
from ..envs.task import Task
from ..errors import UserError, require_range
from ..networks.hazard_critic import HazardCritic, Prediction
from ..survival.backup import soft_hazard_nll
from ..survival.chrono import occupancy_edges, occupancy_loss, occupancy_value
from ..survival.value import log_arrival_value
from ..training.algorithm import Params
from . import presets as tables
from .agent import Names
from .backup import Backup
from .base import ActorCritic
from .extensions import Extensions
from .paper_srl import PaperSRL, SurvivalBatch


class OccupancyLabels(NamedTuple):
    fractions: jax.Array
    observed: jax.Array
    terminated: jax.Array


@dataclass(frozen=True, kw_only=True)
class OccupancyHead(PaperSRL, ActorCritic):
    """ChronoSRL's occupancy head (Bohlinger and Peters, arXiv 2609.36238)."""

    occupancy_head: bool = False
    """The critic also predicts the time spent in the goal, and the actor seeks it as much as episodes terminate."""
    occupancy_weight: float = 0.0
    """With --occupancy-head, the actor seeks that time by this much more, so also where no episode terminates."""

    departures: ClassVar[Names] = ("occupancy_head", "occupancy_weight")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, "occupancy_weight", 0)

    def _unmet_needs(self) -> dict[str, str]:
        return super()._unmet_needs() | (
            {} if self.occupancy_head else {"occupancy_weight": "without --occupancy-head"}
        )

    def label(self, task: Task, replay: ReplayBuffer, steps: Steps, goals: jax.Array) -> tuple[Any, ...]:
        labels = super().label(task, replay, steps, goals)
        if not self.occupancy_head:
            return labels
        fractions, observed = occupancies(task, replay, steps, goals[:, 0], occupancy_edges(self.horizon))
        return *labels, OccupancyLabels(fractions, observed, steps.terminated)

    def losses(self, task: Task, prediction: Prediction, batch: SurvivalBatch) -> dict[str, jax.Array]:
        losses = super().losses(task, prediction, batch)
        if prediction.occupancy_logits is None:
            return losses
        labels = batch.extra
        return losses | {
            "occupancy_loss": occupancy_loss(prediction.occupancy_logits, labels.fractions, labels.observed)
        }

    def objective(self, task: Task, critic: Params, batch: SurvivalBatch, action: jax.Array) -> jax.Array:
        """Q + β Σⱼ wⱼ σ(occupancyⱼ), where β is the fraction of the batch whose episode terminates."""
        if not self.occupancy_head:
            return super().objective(task, critic, batch, action)
        prediction = self.predict(task, critic, batch.state, action, self.held(batch.actor_goal))
        assert prediction.occupancy_logits is not None
        staying = occupancy_value(prediction.occupancy_logits, occupancy_edges(self.horizon), self.discounting)
        # Q comes from the same pass through the critic, unless a subclass has a `value` of its own.
        is_q = type(self).value is PaperSRL.value
        value = self.value_of(prediction.logits) if is_q else super().objective(task, critic, batch, action)
        return value + (batch.extra.terminated.mean() + self.occupancy_weight) * staying

    def _critic(self) -> HazardCritic:
        return super()._critic().clone(occupancy_bins=self.occupancy_head * (len(occupancy_edges(self.horizon)) - 1))


@dataclass(frozen=True, kw_only=True)
class SRL(Extensions, OccupancyHead):
    """Survival RL. By default it is the paper's method; with any extension on, it is labelled SRL+."""

    random_share: float = PaperSRL.random_share
    log_value: bool = False
    """The actor maximises log E[γᵀ] and not Q, which is flat for goals that are seldom reached."""
    backup: int = 0
    """Censor each label after this many steps, or one chunk, and complete it with the critic's forecast. 0 is off."""

    forecasts = True
    departures: ClassVar[Names] = ("log_value", "backup")
    presets: ClassVar = tables.SRL
    _possible_parts: ClassVar = (*Extensions._possible_parts, Backup)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.log_value and self.tail:
            raise UserError("--tail changes Q, which --log-value replaces. Add --no-log-value, or leave --tail out.")
        require_range(self, "backup", 0, self.horizon)

    def _unmet_needs(self) -> dict[str, str]:
        need = "in an agent with a `sample` of its own. Override `draw`, `goals` or `label` instead"
        return super()._unmet_needs() | ({} if self._can_back_up() else {"backup": need})

    @classmethod
    def _can_back_up(cls) -> bool:
        return cls.sample is PaperSRL.sample

    def _hitting_times(self, task: Task, replay: ReplayBuffer, steps: Steps, goals: jax.Array) -> tuple[Any, ...]:
        """A backup needs only the trajectory's start, and a truncation is no evidence that the goal is out of reach."""
        if not Backup(self).is_on:
            return super()._hitting_times(task, replay, steps, goals)
        # A subclass's own loss may read the whole label.
        within = Backup(self).steps + self.dwell if type(self) is SRL else 0
        return hitting_times(task, replay, steps, goals, self.horizon, False, within)

    def losses(self, task: Task, prediction: Prediction, batch: SurvivalBatch) -> dict[str, jax.Array]:
        losses, label = super().losses(task, prediction, batch), getattr(batch, "soft_label", None)
        return losses if label is None else losses | {"hazard_loss": soft_hazard_nll(prediction.logits, label).mean()}

    def hazards(
        self, task: Task, params: Params, state: jax.Array, goal: jax.Array, action: jax.Array | None = None
    ) -> jax.Array:
        return super().hazards(self.with_moments(task, params), params, state, goal, action)

    @property
    def _splits_batch(self) -> bool:
        """Nothing is known of a subclass's loss."""
        return type(self) is SRL

    def value_of(self, logits: jax.Array) -> jax.Array:
        return log_arrival_value(logits, self.edges, self.discounting) if self.log_value else super().value_of(logits)
