"""`--agent srl`: the paper's SRL, and the one extension that needs a survival critic, `--backup`."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ..data.relabeler import hitting_times
from ..data.replay import ReplayBuffer, Steps
from ..envs.task import Task
from ..errors import UserError, require_range
from ..networks.hazard_critic import Prediction
from ..survival.backup import SoftLabel, backup_label, backup_steps, soft_hazard_nll
from ..training.algorithm import Learner, Metrics, Params
from .actor_critic import TARGET_STEP
from .paper_srl import PaperSRL, SurvivalBatch
from .presets import for_srl

# −log S(H) of an untrained critic.
_FIRST_HAZARD = 0.2


class Later(NamedTuple):
    """When each sample's forecast takes over, and whether its episode lasted until then: [batch] each."""

    steps: jax.Array
    goes_on: jax.Array


@dataclass(frozen=True, kw_only=True)
class SRL(PaperSRL):
    """Survival RL. By default it is the paper's method; with any extension on, it is labelled SRL+."""

    backup: int = 0
    """Censor each label after this many steps, or one chunk, and complete it with the critic's forecast. 0 is off."""

    departures: ClassVar[tuple[str, ...]] = ("backup",)
    built_in_presets: ClassVar = staticmethod(for_srl)
    loss_is_a_mean_of_rows = True

    def update(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        """A target critic completes each label, the paper's update is made, and the target critic follows."""
        if not self.backup:
            return super().update(task, learner, batch, key)
        label = self._completed_label(task, learner.params, batch, jax.random.fold_in(key, 3))
        learner, metrics = super().update(task, learner, batch._replace(soft_label=label), key)
        target = optax.incremental_update(learner.params["critic"], learner.params["critic_target"], TARGET_STEP)
        return learner.having(critic_target=target), metrics

    def _completed_label(self, task: Task, params: Params, batch: SurvivalBatch, key: jax.Array) -> SoftLabel:
        if getattr(batch, "later", None) is None:
            raise UserError(
                f"--backup needs the batch that SRL's `sample` gives, and {self.title} makes another. Start from "
                "`super().sample(…)`, override `draw`, `goals` or `label` in its place, or add --backup 0."
            )
        action, _ = self.sample_action(task, params["actor"], batch.later_state, batch.actor_goal, key)
        logits = self.predict(task, params["critic_target"], batch.later_state, action, batch.goals).logits
        return backup_label(batch.time, batch.event, batch.later.steps, batch.later.goes_on, logits, self.edges)

    def losses(self, task: Task, prediction: Prediction, batch: SurvivalBatch) -> dict[str, jax.Array]:
        if not self.backup:
            return super().losses(task, prediction, batch)
        return {"hazard_loss": soft_hazard_nll(prediction.logits, batch.soft_label).mean()}

    def label(self, task: Task, replay: ReplayBuffer, steps: Steps, goals: jax.Array) -> tuple[Any, ...]:
        """A backup needs only the trajectory's start, and a truncation is no evidence that the goal is out of reach."""
        if not self.backup:
            return super().label(task, replay, steps, goals)
        return hitting_times(task, replay, steps, goals, self.horizon, False, self._backup_steps + self.dwell)

    def _batch(self, task: Task, replay: ReplayBuffer, steps: Steps, goals: jax.Array) -> SurvivalBatch:
        batch = super()._batch(task, replay, steps, goals)
        if not self.backup:
            return batch
        trajectory = replay.future(steps, jnp.arange(1, self._backup_steps + self.dwell)[None])
        count = jax.vmap(backup_steps, (0, 0, None, None))(trajectory, goals, task.reached, self._backup_steps)
        later = Later(count, steps.length > count)
        return batch._replace(later_state=replay.state_after(task, steps, count), later=later)

    @property
    def _backup_steps(self) -> int:
        """A chunk is played open loop, so the policy cannot take over within it."""
        return max(self.backup, self.chunk)

    def init(self, task: Task, key: jax.Array) -> Learner:
        """With a backup, the critic starts near "never". From hazards of a half, it would learn that all is near."""
        learner = super().init(task, key)
        if not self.backup:
            return learner
        critic, shift = dict(learner.params["critic"]), math.log(_FIRST_HAZARD / len(self.edges))
        for name in critic.keys() & {"first_logit", "basis"}:
            critic[name] = critic[name] | {"bias": critic[name]["bias"] + shift}
        return learner.having(critic=critic, critic_target=jax.tree.map(jnp.copy, critic))

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, "backup", 0, self.horizon)
