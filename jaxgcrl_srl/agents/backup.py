"""`--backup N`: a target critic completes each label after N steps. survival/backup.py has the maths."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ..data.replay import ReplayBuffer
from ..envs.task import Task
from ..survival.backup import backup_label, backup_steps
from ..training.algorithm import Learner, Metrics, Params
from .parts import Part

_TARGET_STEP = 0.02
# −log S(H) of an untrained critic.
_FIRST_HAZARD = 0.2


class Later(NamedTuple):
    """Where each sample's forecast takes over: [batch, ...]."""

    steps: jax.Array
    state: jax.Array
    goes_on: jax.Array


class Backup(Part):
    name = "backup"

    @property
    def steps(self) -> int:
        """A chunk is played open loop, so the policy cannot take over within it."""
        return max(self.agent.backup, self.agent.chunk)

    def init(self, task: Task, learner: Learner, key: jax.Array) -> Learner:
        """The critic starts near "never". From hazards of a half, it would come to believe that every goal is near."""
        critic, shift = dict(learner.params["critic"]), math.log(_FIRST_HAZARD / len(self.agent.edges))
        for name in critic.keys() & {"first_logit", "basis"}:
            critic[name] = critic[name] | {"bias": critic[name]["bias"] + shift}
        return learner.having(critic=critic, critic_target=jax.tree.map(jnp.copy, critic))

    def sample(self, task: Task, replay: ReplayBuffer, batch: Any, key: jax.Array) -> Later:
        # The batch's own steps, which the compiler then draws once.
        agent, steps = self.agent, self.agent.draw(task, replay, jax.random.split(key)[0], len(batch.state))
        trajectory = replay.future(steps, jnp.arange(1, self.steps + agent.dwell)[None])
        count = jax.vmap(backup_steps, (0, 0, None, None))(trajectory, batch.goals, task.reached, self.steps)
        return Later(count, replay.state_after(task, steps, count), steps.length > count)

    def prepare(self, task: Task, params: Params, batch: Any, sample: Any, key: jax.Array) -> tuple[Params, Any]:
        if sample is None:
            return params, batch
        agent, state = self.agent, self.agent.shown(task, params, sample.state)
        action, _ = agent.sample_action(task, params["actor"], state, batch.actor_goal, jax.random.fold_in(key, 3))
        logits = agent.logits(task, params["critic_target"], state, action, batch.goals)
        label = backup_label(batch.time, batch.event, sample.steps, sample.goes_on, logits, agent.edges)
        return params, batch._replace(soft_label=label)

    def update(self, task: Task, learner: Learner, sample: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        target = optax.incremental_update(learner.params["critic"], learner.params["critic_target"], _TARGET_STEP)
        return learner.having(critic_target=target), {}
