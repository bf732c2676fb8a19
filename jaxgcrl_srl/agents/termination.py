"""A critic of terminations, which needs no goal: how long will the episode go on after this action?

    Z(s, a) = (1 − γ) Σₜ γᵗ Pr(step t is played)

That is 1 for a robot that never falls. The idea is Safe-CRL's (arXiv 2608.26571), which fits it by Monte Carlo. Here it
is fitted by a Bellman backup, so that it judges the present policy and not those that filled the replay buffer.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from ..data.replay import ReplayBuffer, Steps
from ..envs.task import Task
from ..networks.layers import Encoder, joined, run
from ..training.algorithm import Algorithm, Learner, Metrics, Params
from ..training.devices import mean_of_devices

DISCOUNT, _BACKUP_STEPS, _TARGET_STEP = 0.99, 4, 0.02
_NETWORK = Encoder(width=64, depth=2, size=1)


class Backup(NamedTuple):
    steps: Steps
    later_state: jax.Array


@dataclass(frozen=True)
class TerminationCritic:
    """It draws its own samples and has its own optimiser, so it asks nothing of an agent's batch or update."""

    agent: Algorithm
    task: Task

    def added_to(self, learner: Learner, key: jax.Array) -> Learner:
        state, action = jnp.zeros((1, self.task.state_dim)), jnp.zeros((1, self.agent.action_size(self.task)))
        critic = _NETWORK.init(key, self._input(state, action))["params"]
        params = {"termination": critic, "termination_target": jax.tree.map(jnp.copy, critic)}
        return Learner(learner.params | params, learner.optimiser | {"termination": self._adam.init(critic)})

    def logit(self, critic: Params, state: jax.Array, action: jax.Array) -> jax.Array:
        """Z is its sigmoid. The state is as the agent's `shown` gives it: [batch, ...] -> [batch]."""
        return run(_NETWORK, critic, self._input(state, action))[:, 0]

    def sample(self, replay: ReplayBuffer, key: jax.Array, size: int) -> Backup:
        steps = self.agent.draw(self.task, replay, key, size)
        return Backup(steps, replay.state_after(self.task, steps, self._backup_steps))

    def target(self, params: Params, backup: Backup, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """(Z's target, whether it is known). A time limit hides what would have followed."""
        agent, task, (steps, later) = self.agent, self.task, backup
        noise = jax.random.normal(key, steps.action.shape)
        action = agent.act_chunk(task, params, joined(later, steps.goal), noise).reshape(noise.shape)
        z = jax.nn.sigmoid(self.logit(params["termination_target"], agent.shown(task, params, later), action))
        goes_on = steps.length > self._backup_steps
        target = jnp.where(goes_on, 1 - DISCOUNT**self._backup_steps * (1 - z), 1 - DISCOUNT**steps.length)
        return target, goes_on | steps.terminated

    def update(self, learner: Learner, backup: Backup, key: jax.Array) -> tuple[Learner, Metrics]:
        params, steps = learner.params, backup.steps
        target, is_known = self.target(params, backup, key)
        state = self.agent.shown(self.task, params, steps.state)

        def loss(critic: Params) -> jax.Array:
            errors = optax.sigmoid_binary_cross_entropy(self.logit(critic, state, steps.action), target)
            return jnp.mean(is_known * errors)

        (value, gradient), z = mean_of_devices((jax.value_and_grad(loss)(params["termination"]), target.mean()))
        change, adam = self._adam.update(gradient, learner.optimiser["termination"])
        critic = optax.apply_updates(params["termination"], change)
        slow = optax.incremental_update(critic, params["termination_target"], _TARGET_STEP)
        params = params | {"termination": critic, "termination_target": slow}
        return Learner(params, learner.optimiser | {"termination": adam}), {"termination_loss": value, "z": z}

    def _input(self, state: jax.Array, action: jax.Array) -> jax.Array:
        return joined(self.agent.features(self.task).state(state), action)

    @property
    def _backup_steps(self) -> int:
        return max(_BACKUP_STEPS, self.agent.chunk)

    @property
    def _adam(self) -> optax.GradientTransformation:
        return optax.adam(self.agent._schedule(self.agent.critic_lr))
