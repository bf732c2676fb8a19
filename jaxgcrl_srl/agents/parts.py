"""The extensions as parts, and `update_with_parts`, which is a whole update of SRL+.

docs/extensions.md says what each part is for, what it was measured to give, and whose idea it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax

from ..data.landmarks import empty_map, waypoint, within_reach
from ..data.replay import ReplayBuffer
from ..envs.task import Task
from ..networks.features import no_moments, with_batch
from ..training.algorithm import Algorithm, Learner, Metrics, Params
from ..training.devices import rows_of_devices

Update = Callable[[Task, Learner, Any, jax.Array], tuple[Learner, Metrics]]

APPLIED_BY_PARTS = frozenset({"moments", "averaged_actor"})
"""Parameters that an agent's own `update` does not get, so that it cannot apply them a second time."""


def update_with_parts(
    agent: Algorithm, update: Update, task: Task, learner: Learner, batch: Any, samples: dict[str, Any], key: jax.Array
) -> tuple[Learner, Metrics]:
    """The parts prepare the batch, `update` trains the critic, the actor and the temperature, and the parts follow."""
    params = learner.params
    for part in agent.parts:
        params, batch = part.prepare(agent.with_moments(task, params), params, batch, samples.get(part.name), key)
    task = agent.with_moments(task, params)
    trained = {name: value for name, value in params.items() if name not in APPLIED_BY_PARTS}
    learned, metrics = update(task, Learner(trained, learner.optimiser), batch, key)
    learner = Learner(params | learned.params, learner.optimiser | learned.optimiser)
    for part in agent.parts:
        learner, own_metrics = part.update(task, learner, samples.get(part.name), key)
        metrics |= own_metrics
    return learner, metrics


@dataclass(frozen=True)
class Part:
    """An extension. It overrides some of these, which are listed in the order of their use."""

    agent: Algorithm
    name: ClassVar[str]
    """The setting that turns it on."""

    @property
    def is_on(self) -> bool:
        return bool(getattr(self.agent, self.name)) and self.name not in self.agent._unmet_needs()

    def init(self, task: Task, learner: Learner, key: jax.Array) -> Learner:
        """Adds its own parameters, which are then saved and resumed."""
        return learner

    def goal(self, task: Task, params: Params, state: jax.Array, goal: jax.Array, noise: Any) -> jax.Array:
        """The goal that the actor is given when it acts. The noise is all zeros unless it explores."""
        return goal

    def sample(self, task: Task, replay: ReplayBuffer, batch: Any, key: jax.Array) -> Any:
        """What it needs from the replay buffer beside the batch, which was drawn with this key."""
        return None

    def prepare(self, task: Task, params: Params, batch: Any, sample: Any, key: jax.Array) -> tuple[Params, Any]:
        """Changes the batch or its labels."""
        return params, batch

    def cost(self, task: Task, action: jax.Array) -> jax.Array | float:
        """What `objective` charges for an action."""
        return 0.0

    def value(self, task: Task, params: Params, state: jax.Array, action: jax.Array) -> jax.Array | float:
        """What a critic of its own adds to the actor's objective."""
        return 0.0

    def update(self, task: Task, learner: Learner, sample: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        """Moves its own parameters."""
        return learner, {}


class Normalisation(Part):
    """Keeps the states' running mean and variance, and passes each state of the batch through `shown`."""

    name = "standard_states"

    @property
    def is_on(self) -> bool:
        return self.agent.standard_states or self.agent.body_frame

    def init(self, task: Task, learner: Learner, key: jax.Array) -> Learner:
        return learner.having(moments=no_moments(task))

    def prepare(self, task: Task, params: Params, batch: Any, sample: Any, key: jax.Array) -> tuple[Params, Any]:
        params = params | {"moments": with_batch(params["moments"], rows_of_devices(batch.state))}
        states = {name: getattr(batch, name) for name in batch._fields if name.endswith("state")}
        return params, batch._replace(**{name: self.agent.shown(task, params, state) for name, state in states.items()})


class ActorAverage(Part):
    name = "actor_averaging"

    def init(self, task: Task, learner: Learner, key: jax.Array) -> Learner:
        return learner.having(averaged_actor=jax.tree.map(jnp.copy, learner.params["actor"]))

    def update(self, task: Task, learner: Learner, sample: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        params, step = learner.params, 1 - self.agent.actor_averaging
        return learner.having(
            averaged_actor=optax.incremental_update(params["actor"], params["averaged_actor"], step)
        ), {}


class ImpulseCost(Part):
    name = "impulse_cost"

    def cost(self, task: Task, action: jax.Array) -> jax.Array:
        impulse = action.reshape(len(action), self.agent.chunk, task.action_size).mean(axis=1)
        return self.agent.impulse_cost * jnp.sum(impulse**2, axis=-1)


class SmoothnessCost(Part):
    name = "smoothness_cost"

    def cost(self, task: Task, action: jax.Array) -> jax.Array:
        changes = jnp.diff(action.reshape(len(action), self.agent.chunk, task.action_size), axis=1)
        return self.agent.smoothness_cost * jnp.sum(changes**2, axis=-1).mean(axis=1)


class Landmarks(Part):
    """`Extensions.review` makes the map."""

    name = "landmarks"

    def init(self, task: Task, learner: Learner, key: jax.Array) -> Learner:
        return learner.having(landmarks=empty_map(self.agent.landmarks, task.goal_size))

    def goal(self, task: Task, params: Params, state: jax.Array, goal: jax.Array, noise: Any) -> jax.Array:
        return waypoint(params["landmarks"], task.achieved(state), goal)


class Steering(Part):
    """A far goal gives way to a near one, in the direction in which the critic's value rises fastest with position.

    One action changes the time to a far goal by too little to learn from. A metre of position changes it by many steps.
    """

    name = "steer"

    def goal(self, task: Task, params: Params, state: jax.Array, goal: jax.Array, noise: Any) -> jax.Array:
        """The actor explores on its own. Steering it then too makes learning slower and less stable."""
        return jax.lax.cond(jnp.any(noise != 0), lambda: goal, lambda: self._ahead(task, params, state, goal))

    def _ahead(self, task: Task, params: Params, state: jax.Array, goal: jax.Array) -> jax.Array:
        agent, critic = self.agent, params.get("critic_target", params["critic"])
        here, reach = task.achieved(state), agent.steer * task.radius
        shown, far = (rows.reshape(-1, rows.shape[-1]) for rows in (agent.shown(task, params, state), goal))
        action = jnp.tanh(agent._policy(task, params["actor"], shown, far)[0])
        slopes = jax.grad(lambda shown: agent.value(task, critic, shown, action, far).sum())(shown)
        is_steered = agent._is_along_the_ground(task)
        slope = is_steered * task.achieved(slopes).reshape(here.shape)
        ahead = here + reach * slope / (jnp.linalg.norm(slope, axis=-1, keepdims=True) + 1e-12)
        ahead = jnp.where(is_steered, ahead, goal)
        return jnp.where(jnp.linalg.norm(goal - here, axis=-1, keepdims=True) > reach, ahead, goal)


class GoalLimit(Part):
    name = "max_goal_distance"

    def goal(self, task: Task, params: Params, state: jax.Array, goal: jax.Array, noise: Any) -> jax.Array:
        return within_reach(task.achieved(state), goal, self.agent.max_goal_distance * task.radius)
