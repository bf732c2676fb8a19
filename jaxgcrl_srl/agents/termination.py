"""A critic of terminations, which needs no goal: how long will the episode go on after this action?

    Z(s, a) = (1 − γ) Σₜ γᵗ Pr(step t is played)

That is 1 for a robot that never falls. The idea is Safe-CRL's (arXiv 2608.26571), which fits it by Monte Carlo. Here it
is fitted by a Bellman backup, so that it judges the present policy and not those that filled the replay buffer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ..data.replay import ReplayBuffer, Steps
from ..envs.task import Task
from ..networks.layers import Encoder, fused_gradients, joined, run
from ..training.algorithm import Learner, Metrics, Params
from ..training.devices import mean_of_devices
from .parts import Part

DISCOUNT, _BACKUP_STEPS, _TARGET_STEP = 0.99, 4, 0.02
_NETWORK = Encoder(width=64, depth=2, size=1)


class Stretch(NamedTuple):
    steps: Steps
    later_state: jax.Array


class TerminationCritic(Part):
    """It draws its own samples and has its own optimiser, so it asks nothing of an agent's batch or update."""

    name = "termination_critic"

    def init(self, task: Task, learner: Learner, key: jax.Array) -> Learner:
        state, action = jnp.zeros((1, task.state_dim)), jnp.zeros((1, self.agent.action_size(task)))
        critic = _NETWORK.init(jax.random.fold_in(key, 2), self._input(task, state, action))["params"]
        params = {"termination": critic, "termination_target": jax.tree.map(jnp.copy, critic)}
        return Learner(learner.params | params, learner.optimiser | {"termination": self._adam.init(critic)})

    def logit(self, task: Task, critic: Params, state: jax.Array, action: jax.Array) -> jax.Array:
        """Z is its sigmoid. The state is as the agent's `shown` gives it: [batch, ...] -> [batch]."""
        return run(_NETWORK, critic, self._input(task, state, action))[:, 0]

    def value(self, task: Task, params: Params, state: jax.Array, action: jax.Array) -> jax.Array:
        log_z = jax.nn.log_sigmoid(self.logit(task, params["termination"], state, action))
        return self.agent.termination_critic * log_z

    def sample(self, task: Task, replay: ReplayBuffer, batch: Any, key: jax.Array) -> Stretch:
        """Half a batch is enough."""
        steps = self.agent.draw(task, replay, jax.random.fold_in(key, 2), max(len(batch.state) // 2, 1))
        return Stretch(steps, replay.state_after(task, steps, self._backup_steps))

    def target(self, task: Task, params: Params, sample: Stretch, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """(Z's target, whether it is known). A time limit hides what would have followed."""
        agent, (steps, later) = self.agent, sample
        noise = jax.random.normal(key, steps.action.shape)
        action = agent.act_chunk(task, params, joined(later, steps.goal), noise).reshape(noise.shape)
        z = jax.nn.sigmoid(self.logit(task, params["termination_target"], agent.shown(task, params, later), action))
        goes_on = steps.length > self._backup_steps
        target = jnp.where(goes_on, 1 - DISCOUNT**self._backup_steps * (1 - z), 1 - DISCOUNT**steps.length)
        return target, goes_on | steps.terminated

    def update(self, task: Task, learner: Learner, sample: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        if sample is None:
            return learner, {}
        params, steps = learner.params, sample.steps
        target, is_known = self.target(task, params, sample, jax.random.fold_in(key, 2))
        state = self.agent.shown(task, params, steps.state)

        @fused_gradients()
        def loss(critic: Params) -> jax.Array:
            errors = optax.sigmoid_binary_cross_entropy(self.logit(task, critic, state, steps.action), target)
            return jnp.mean(is_known * errors)

        (value, gradient), z = mean_of_devices((jax.value_and_grad(loss)(params["termination"]), target.mean()))
        change, adam = self._adam.update(gradient, learner.optimiser["termination"])
        critic = optax.apply_updates(params["termination"], change)
        slow = optax.incremental_update(critic, params["termination_target"], _TARGET_STEP)
        params = params | {"termination": critic, "termination_target": slow}
        return Learner(params, learner.optimiser | {"termination": adam}), {"termination_loss": value, "z": z}

    def _input(self, task: Task, state: jax.Array, action: jax.Array) -> jax.Array:
        return joined(self.agent.features(task).state(state), action)

    @property
    def _backup_steps(self) -> int:
        return max(_BACKUP_STEPS, self.agent.chunk)

    @property
    def _adam(self) -> optax.GradientTransformation:
        return optax.adam(self.agent._schedule(self.agent.critic_lr))
