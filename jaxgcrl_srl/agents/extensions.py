"""Our extensions that suit any critic. Each is a part that an agent lists among its bases, and is off by default.

docs/extensions.md says what each is for, what it was measured to give, and whose idea it is.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from ..data.replay import ReplayBuffer, Steps
from ..envs.built_in import Entry
from ..envs.task import Task
from ..errors import UserError, require_range
from ..networks.features import Features, LocalFeatures, RelativeFeatures, no_moments, normalised, with_batch
from ..training.algorithm import Learner, Metrics, Params
from .actor_critic import ActorCritic
from .agent import Names, Settings
from .landmarks import build_map, empty_map, waypoint

_ANNEALED_RATE = 0.1
_ITERATIONS_FOR_A_MAP, _MOVES_FOR_A_LANDMARK, _STEPS_IN_A_MOVE = 10, 128, 8
_RADII_TO_A_WAYPOINT, _RADII_PAST_A_LANDMARK = 6.0, 4.0


@dataclass(frozen=True, kw_only=True)
class RelativeGoals(ActorCritic):
    """Extension: relative goals."""

    relative_goals: bool = False
    """Give the networks the goal's direction and distance too."""
    hide_position: bool = False
    """With --relative-goals, give them neither the goal's nor the agent's own position. It suits --landmarks."""

    departures: ClassVar[Names] = ("relative_goals", "hide_position")

    def features(self, task: Task) -> Features:
        if not self.relative_goals:
            return super().features(task)
        return LocalFeatures(task) if self.hide_position else RelativeFeatures(task)


@dataclass(frozen=True, kw_only=True)
class ObservationNormalisation(ActorCritic):
    """Extension: observation normalisation."""

    standard_states: bool = False
    """Normalise the state, but for the goal's coordinates, by its running mean and standard deviation."""

    departures: ClassVar[Names] = ("standard_states",)

    def init(self, task: Task, key: jax.Array) -> Learner:
        learner = super().init(task, key)
        return _with(learner, moments=no_moments(task)) if self.standard_states else learner

    def shown(self, task: Task, params: Params, state: jax.Array) -> jax.Array:
        return normalised(task, params["moments"], state) if self.standard_states else state

    def update(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        if self.standard_states:
            learner = _with(learner, moments=with_batch(learner.params["moments"], batch.state))
            states = (name for name in batch._fields if name.endswith("state"))
            batch = batch._replace(**{name: self.shown(task, learner.params, getattr(batch, name)) for name in states})
        return super().update(task, learner, batch, key)


@dataclass(frozen=True, kw_only=True)
class ActorEMA(ActorCritic):
    """Extension: an exponential moving average (EMA) of the actor."""

    actor_averaging: float = 0.0
    """Act with an EMA of the actor's parameters, with this decay for each update."""

    departures: ClassVar[Names] = ("actor_averaging",)

    def __post_init__(self) -> None:
        require_range(self, "actor_averaging", 0, 0.99999)
        super().__post_init__()

    def init(self, task: Task, key: jax.Array) -> Learner:
        learner = super().init(task, key)
        if not self.actor_averaging:
            return learner
        return _with(learner, averaged_actor=jax.tree.map(jnp.copy, learner.params["actor"]))

    def update(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        learner, metrics = super().update(task, learner, batch, key)
        if self.actor_averaging:
            actor, average = learner.params["actor"], learner.params["averaged_actor"]
            learner = _with(learner, averaged_actor=optax.incremental_update(actor, average, 1 - self.actor_averaging))
        return learner, metrics

    def act_chunk(self, task: Task, params: Params, observation: jax.Array, noise: Any = 0.0) -> jax.Array:
        acting = params | {"actor": params["averaged_actor"]} if self.actor_averaging else params
        return super().act_chunk(task, acting, observation, noise)


@dataclass(frozen=True, kw_only=True)
class Annealing(ActorCritic):
    """Extension: falling learning rates."""

    anneal_steps: int = 0
    """Over this many steps the actor's and the critic's learning rates fall to a tenth. 0 keeps them constant."""

    departures: ClassVar[Names] = ("anneal_steps",)

    def __post_init__(self) -> None:
        require_range(self, "anneal_steps", 0)
        super().__post_init__()

    @classmethod
    def preset(cls, name: str, env: Entry | None, action_size: int) -> Settings:
        settings = super().preset(name, env, action_size)
        return {"anneal_steps": settings["total_env_steps"]} | settings if name == "cpu" else settings

    @property
    def anneal_updates(self) -> int:
        return math.ceil(self.anneal_steps / self.steps_per_update)

    def _schedule(self, rate: float) -> optax.ScalarOrSchedule:
        return optax.cosine_decay_schedule(rate, self.anneal_updates, _ANNEALED_RATE) if self.anneal_steps else rate


@dataclass(frozen=True, kw_only=True)
class MindFalls(ActorCritic):
    """Extension: no hindsight for a termination."""

    mind_falls: bool = False
    """Where a future goal would lie past a termination, use a random goal, or a nearby one if there are any."""

    departures: ClassVar[Names] = ("mind_falls",)

    def goals(
        self, task: Task, replay: ReplayBuffer, steps: Steps, key: jax.Array, dwell: int = 1, **sources: Any
    ) -> jax.Array:
        return super().goals(task, replay, steps, key, dwell, mind_falls=self.mind_falls, **sources)


@dataclass(frozen=True, kw_only=True)
class NextGoals(ActorCritic):
    """Extension: new goals within an episode, while collecting."""

    next_goal_chance: float = 0.0
    """The probability that a step (or a dwell) in the goal brings a new goal."""
    give_up_chance: float = 0.0
    """The probability that a step outside the goal does."""

    departures: ClassVar[Names] = ("next_goal_chance", "give_up_chance")

    def __post_init__(self) -> None:
        require_range(self, "next_goal_chance give_up_chance", 0, 1)
        super().__post_init__()

    @property
    def next_goal_rate(self) -> float:
        """A new goal that cuts a stay short counts against the old one, so the probability is spread over the dwell."""
        return self.next_goal_chance / getattr(self, "dwell", 1)

    def next_goal(
        self, task: Task, params: Params, key: jax.Array, observation: jax.Array, fresh_goal: jax.Array
    ) -> jax.Array | None:
        if not (self.next_goal_chance or self.give_up_chance):
            return super().next_goal(task, params, key, observation, fresh_goal)
        state, goal = task.split(observation)
        rate = jnp.where(task.reached(task.achieved(state), goal), self.next_goal_rate, self.give_up_chance)
        moves_on = jax.random.uniform(key, rate.shape) < rate
        return jnp.where(moves_on[:, None], self.new_goal(task, params, jax.random.fold_in(key, 1), fresh_goal), goal)

    def new_goal(self, task: Task, params: Params, key: jax.Array, fresh_goal: jax.Array) -> jax.Array:
        return fresh_goal


@dataclass(frozen=True, kw_only=True)
class Landmarks(NextGoals):
    """Extension: routes on a map of landmarks."""

    landmarks: int = 0
    """Map the visited goal space with this many landmarks, and give the actor a waypoint on the shortest route."""

    departures: ClassVar[Names] = ("landmarks",)

    def __post_init__(self) -> None:
        require_range(self, "landmarks", 0, 4096)
        super().__post_init__()

    def init(self, task: Task, key: jax.Array) -> Learner:
        learner = super().init(task, key)
        return _with(learner, landmarks=empty_map(self.landmarks, task.goal_size)) if self.landmarks else learner

    def act_chunk(self, task: Task, params: Params, observation: jax.Array, noise: Any = 0.0) -> jax.Array:
        if self.landmarks:
            state, goal = task.split(observation)
            observation = jnp.concatenate([state, waypoint(params["landmarks"], task.achieved(state), goal)], axis=-1)
        return super().act_chunk(task, params, observation, noise)

    def new_goal(self, task: Task, params: Params, key: jax.Array, fresh_goal: jax.Array) -> jax.Array:
        """Half are near a random landmark. Those cover the map evenly, so these goals push its edges outward."""
        if not self.landmarks:
            return fresh_goal
        choice_key, landmark_key, noise_key = jax.random.split(key, 3)
        near = jax.random.choice(landmark_key, params["landmarks"]["positions"], fresh_goal.shape[:1])
        near += _RADII_PAST_A_LANDMARK * task.radius * jax.random.normal(noise_key, near.shape)
        return jnp.where(jax.random.bernoulli(choice_key, 0.5, (len(near), 1)), near, fresh_goal)

    @property
    def review_interval(self) -> int:
        return _ITERATIONS_FOR_A_MAP if self.landmarks else 0

    def survey(self, task: Task, replay: ReplayBuffer, key: jax.Array, devices: int) -> Any:
        steps = replay.sample(task, key, _MOVES_FOR_A_LANDMARK * self.landmarks // devices)
        return task.achieved(steps.state), replay.future(steps, 1 + jnp.arange(_STEPS_IN_A_MOVE)[None])

    def review(self, task: Task, params: Params, survey: Any) -> Params:
        starts, moves = survey
        return params | {"landmarks": build_map(starts, moves, self.landmarks, _RADII_TO_A_WAYPOINT * task.radius)}


@dataclass(frozen=True, kw_only=True)
class MoreGoalSources(Annealing):
    """Extensions that no preset uses."""

    nearby_share: float = 0.0
    """Fraction of goals that are the state plus the displacement from another sample to its future goal."""
    commanded_share: float = 0.0
    """Fraction of goals that are the one which the episode was pursuing."""
    more_commanded: float = 0.0
    """Fraction of the other goals that give way to such goals, in the course of --anneal-steps."""

    departures: ClassVar[Names] = ("nearby_share", "commanded_share", "more_commanded")

    def __post_init__(self) -> None:
        require_range(self, "more_commanded", 0, 1)
        if self.more_commanded and not self.anneal_steps:
            raise UserError("--more-commanded grows over --anneal-steps, which is 0. Set that, or --more-commanded 0.")
        super().__post_init__()

    @property
    def shares(self) -> dict[str, float]:
        return super().shares | {"nearby_share": self.nearby_share, "commanded_share": self.commanded_share}

    def sources(self, updates: ArrayLike) -> dict[str, Any]:
        if not self.more_commanded:
            return super().sources(updates)
        progress = jnp.minimum(updates / self.anneal_updates, 1.0)
        return super().sources(updates) | {"more_commanded": self.more_commanded * progress}


@dataclass(frozen=True, kw_only=True)
class Extensions(MoreGoalSources, Landmarks, MindFalls, ActorEMA, ObservationNormalisation, RelativeGoals):
    """All the parts above, and the `cpu` preset's choice of them."""

    presets: ClassVar = {
        "cpu": {
            **{"chunk": 2, "future_discounting": 0.99, "random_share": 0.25, "mind_falls": True},
            **{"relative_goals": True, "hide_position": True, "standard_states": True, "actor_averaging": 0.995},
            **{"landmarks": 256, "next_goal_chance": 0.2, "give_up_chance": 0.005},
        }
    }


def _with(learner: Learner, **params: Any) -> Learner:
    return Learner(learner.params | params, learner.optimiser)
