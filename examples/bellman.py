"""An agent in one file: a goal-conditioned Bellman critic with a target network, and hindsight goals.

jaxgcrl train --agent examples/bellman.py:Bellman --env simple_u_maze --preset cpu
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from jaxgcrl_srl import ActorCritic


class Batch(NamedTuple):
    state: jax.Array
    action: jax.Array
    actor_goal: jax.Array
    next_state: jax.Array
    reached: jax.Array
    goes_on: jax.Array
    known: jax.Array
    target: jax.Array | None = None


class QNetwork(nn.Module):
    width: int

    @nn.compact
    def __call__(self, *inputs: jax.Array) -> jax.Array:
        x = jnp.concatenate(inputs, axis=-1)
        for _ in range(3):
            x = nn.swish(nn.LayerNorm()(nn.Dense(self.width)(x)))
        return nn.Dense(1)(x)[..., 0]


@dataclass(frozen=True, kw_only=True)
class Bellman(ActorCritic):
    """Q is the logit of the discounted probability of reaching the goal."""

    discounting: float = 0.99
    random_share: float = 0.25
    tau: float = 0.05
    """How far the target network moves toward the critic at each update."""

    # `cpu` also gives it the extensions that suit any critic. This Q is a logit, so it needs a small weight on Z.
    presets: ClassVar = {
        "cpu": {
            "episode_length": 250,
            "chunk": 4,
            "total_env_steps": 600_000,
            "steps_per_update": 40,
            "termination_critic": 10,
        }
    }

    def init_critic(self, task: Any, key: jax.Array) -> Any:
        state, action, goal = (jnp.zeros((1, n)) for n in (task.state_dim, self.action_size(task), task.goal_size))
        inputs = self.inputs(task)
        return QNetwork(self.h_dim).init(key, inputs.state(state), action, inputs.goal(state, goal))

    def init(self, task: Any, key: jax.Array) -> Any:
        learner: Any = super().init(task, key)
        return learner.replace(params=learner.params | {"target": jax.tree.map(jnp.copy, learner.params["critic"])})

    def value(self, task: Any, critic: Any, state: jax.Array, action: jax.Array, goal: jax.Array) -> Any:
        inputs = self.inputs(task)
        return QNetwork(self.h_dim).apply(critic, inputs.state(state), action, inputs.goal(state, goal))

    def sample(self, task: Any, replay: Any, key: jax.Array, size: int, updates: Any = 0) -> Batch:
        step_key, goal_key = jax.random.split(key)
        steps = self.draw(task, replay, step_key, size)
        goal = self.goals(task, replay, steps, goal_key, **self.sources(updates))[:, 0]
        visited = replay.future(steps, jnp.broadcast_to(1 + jnp.arange(self.chunk), (size, self.chunk)))
        reached, goes_on = task.reached(visited, goal[:, None]).any(axis=1), steps.length > self.chunk
        # What follows a time limit is unknown. After a termination, the goal is never reached.
        known = reached | goes_on | steps.terminated
        next_state = replay.state_after(task, steps, self.chunk)
        return Batch(steps.state, steps.action, goal, next_state, reached, goes_on, known)

    def critic_loss(self, task: Any, critic: Any, batch: Any) -> tuple[jax.Array, dict[str, Any]]:
        logits = self.value(task, critic, batch.state, batch.action, batch.actor_goal)
        return jnp.mean(batch.known * optax.sigmoid_binary_cross_entropy(logits, batch.target)), {}

    def update(self, task: Any, learner: Any, batch: Batch, key: jax.Array) -> tuple[Any, dict[str, Any]]:
        params, (action_key, key) = learner.params, jax.random.split(key)
        action, _ = self.sample_action(task, params["actor"], batch.next_state, batch.actor_goal, action_key)
        later = nn.sigmoid(self.value(task, params["target"], batch.next_state, action, batch.actor_goal))
        target = jnp.where(batch.reached, 1.0, batch.goes_on * self.discounting**self.chunk * later)
        learner, metrics = super().update(task, learner, batch._replace(target=target), key)
        moved = optax.incremental_update(learner.params["critic"], params["target"], self.tau)
        return learner.replace(params=learner.params | {"target": moved}), metrics
