"""`ActorCritic`, the public base class: the published actor-critic, with the hooks that parts and the loop call."""

import dataclasses
import logging
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from brax.envs import Env
from jax.typing import ArrayLike

from ..data.replay import ReplayBuffer
from ..envs.task import Task
from ..errors import flag, require_range
from ..training.algorithm import Learner, Metrics, Params
from .actor_critic import AgentType, PaperActorCritic
from .agent import Names
from .parts import (
    Part,
    update_with_parts,
)
from .termination import TerminationCritic

log = logging.getLogger(__name__)

Parts = tuple[type[Part], ...]


@dataclass(frozen=True, kw_only=True)
class ActorCritic(PaperActorCritic):
    """The base of every agent on our loop. A subclass is a frozen dataclass, and its fields become flags.

    It supplies the critic: `init_critic`, `sample`, `critic_loss` and `value`. docs/own-agents.md has an example.
    """

    termination_critic: float = 0.0
    """Learn Z, the discounted fraction of steps before a termination. The actor also maximises this times log Z."""

    departures: ClassVar[Names] = ("chunk", "future_discounting", "termination_critic")
    """The settings that make it an extension of its published method, when they differ from their defaults."""
    _possible_parts: ClassVar[Parts] = (TerminationCritic,)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, "termination_critic", 0)

    @property
    def parts(self) -> list[Part]:
        """The extensions that are on, in the order in which they run."""
        return [part(self) for part in self._possible_parts if part(self).is_on]

    def init(self, task: Task, key: jax.Array) -> Learner:
        learner = super().init(task, key)
        for part in self.parts:
            learner = part.init(task, learner, key)
        return learner

    def _draw_for_update(self, task: Task, replay: ReplayBuffer, key: jax.Array, size: int, updates: ArrayLike) -> Any:
        """(the batch, each part's own sample)."""
        batch = self.sample(task, replay, key, size, updates)
        return batch, {part.name: part.sample(task, replay, batch, key) for part in self.parts}

    def _whole_update(self, task: Task, learner: Learner, drawn: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        batch, samples = drawn
        return update_with_parts(self, self.learn, task, learner, batch, samples, key)

    def _metrics_of_goals(self, task: Task, drawn: Any) -> Metrics:
        """For each row of the batch. A goal that is met before any action teaches nothing."""
        batch, _ = drawn
        if (batch.state.shape[1:], jnp.shape(batch.actor_goal)[1:]) != ((task.state_dim,), (task.goal_size,)):
            return {}
        return {"trivial_goal_fraction": task.reached(task.achieved(batch.state), batch.actor_goal).astype(float)}

    def learn(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        """Another name for `update`."""
        return self.update(task, learner, batch, key)

    def _actor_value(self, task: Task, params: Params, batch: Any, action: jax.Array) -> jax.Array:
        terms = (part.value(task, params, batch.state, action) for part in self.parts)
        return super()._actor_value(task, params, batch, action) + sum(terms)

    def with_moments(self, task: Task, params: Params) -> Task:
        """The task as the networks' functions take it, with the scale of the data."""
        return dataclasses.replace(task, moments=params["moments"]) if "moments" in params else task

    # Hooks of the loop.

    def next_goal(
        self, task: Task, params: Params, key: jax.Array, observation: jax.Array, fresh_goal: jax.Array
    ) -> jax.Array | None:
        """While collecting, the goal to pursue after each step; None leaves it to the environment."""
        return None

    @property
    def review_interval(self) -> int:
        """Once in this many iterations, `review` gets the `survey` of every device's replay buffer. 0 is never."""
        return 0

    def survey(self, task: Task, replay: ReplayBuffer, key: jax.Array, devices: int) -> Any:
        return None

    def review(self, task: Task, params: Params, survey: Any) -> Params:
        return params

    def _has_seen_more(self, params: Params, than: Params) -> jax.Array | bool:
        """Whether borrowed parameters are still better than those that `review` made of them."""
        return True

    # Labels.

    @property
    def extensions(self) -> list[str]:
        names = (name for kind in reversed(type(self).__mro__) for name in vars(kind).get("departures", ()))
        published = {name: getattr(type(self), name) for name in names if name not in self._unmet_needs()}
        if published["future_discounting"] is None and self.future_discounting == self.discounting:
            del published["future_discounting"]
        return [flag(name) for name, value in published.items() if getattr(self, name) != value]

    def _unmet_needs(self) -> dict[str, str]:
        """Each setting that could have no effect beside the others, and what it lacks."""
        return {}

    def for_env(self: AgentType, env: Env) -> AgentType:
        assert isinstance(self, ActorCritic)
        for name, need in self._unmet_needs().items():
            if getattr(self, name):
                log.warning(f"{flag(name)} has no effect {need}.")
        return super().for_env(env)
