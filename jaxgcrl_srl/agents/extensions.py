"""`Extensions`: the extensions' settings, and the parts that they turn on. Each is off by default."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from brax.envs import Env
from jax.typing import ArrayLike

from ..data import landmarks as maps
from ..data.relabeler import with_other_sources
from ..data.replay import ReplayBuffer, Steps
from ..envs.task import Task
from ..errors import UserError, require_range
from ..networks import features
from ..networks.features import RelativeFeatures
from ..training.algorithm import Learner, Metrics, Params
from . import presets as tables
from .actor_critic import AgentType
from .agent import Names
from .base import ActorCritic, Parts
from .parts import (
    APPLIED_BY_PARTS,
    ActorAverage,
    GoalLimit,
    ImpulseCost,
    Landmarks,
    Normalisation,
    SmoothnessCost,
    Steering,
    update_with_parts,
)
from .termination import TerminationCritic

_PARTS_FOR_ANY_CRITIC = (Normalisation, ImpulseCost, SmoothnessCost, Landmarks, Steering, GoalLimit, ActorAverage)
_OUR_SOURCES = {"nearby_share", "commanded_share", "more_commanded", "mind_falls"}
_IN_THE_BODY_FRAME = ("relative_goals", "egocentric", "standard_states")
_ANNEALED_RATE, _ITERATIONS_FOR_A_MAP = 0.1, 10


@dataclass(frozen=True, kw_only=True)
class Extensions(ActorCritic):
    """Extensions that suit any critic. With any of them on, the agent's title gets a plus."""

    relative_goals: bool = False
    """Give the networks the goal's direction and distance too."""
    hide_position: bool = False
    """With --relative-goals, give them neither the goal's nor the agent's own position. It suits --landmarks."""
    egocentric: bool = False
    """With --hide-position, give the goal and the velocity in the robot's frame. The state must be as the Ant's."""
    body_frame: bool = False
    """For a robot with a free torso: give the networks its joints and the goal as the torso sees them, and its
    position and heading, all normalised by the data so far."""
    body_layout: tuple[int, ...] | None = None
    """For --body-frame: the length of the robot's q, and the start and length of its qd. By default, the model's."""
    hand_indices: tuple[int, ...] | None = None
    """Where the goal is an object's position: the state's indices of the hand's. The networks get their offset too."""
    noise_colour: float = 0.0
    """While collecting, the power of the actor's noise falls with frequency to this power: 0 is white, and 1 pink."""
    standard_states: bool = False
    """Normalise the state, but for the goal's coordinates, by its running mean and standard deviation."""
    actor_averaging: float = 0.0
    """Act with an exponential moving average (EMA) of the actor's parameters, with this decay for each update."""
    mind_falls: bool = False
    """Where a future goal would lie past a termination, use a random goal, or a nearby one if there are any."""
    next_goal_chance: float = 0.0
    """While collecting, the probability that a step (or a dwell) in the goal brings a new goal."""
    give_up_chance: float = 0.0
    """The probability that a step outside the goal does."""
    landmarks: int = 0
    """Map the visited goal space with this many landmarks, and give the actor a waypoint on the shortest route."""
    waypoint_distance: float = 6.0
    """In goal radii: how far along the route a waypoint lies. In narrow passages, a nearer one cuts fewer corners."""
    steer: float = 0.0
    """In goal radii. For a farther goal, the deterministic policy heads this far up the slope of the critic's value."""
    max_goal_distance: float = 0.0
    """In goal radii. For a farther goal or waypoint, the actor is given the point this far toward it. 0 is no limit."""
    impulse_cost: float = 0.0
    """The actor's objective loses this times the squared norm of a chunk's mean action, so a robot jumps less."""
    smoothness_cost: float = 0.0
    """The actor's objective loses this times the squared change between a chunk's actions, so a robot strides."""
    anneal_steps: int = 0
    """Over this many steps the actor's and the critic's learning rates fall to a tenth. 0 keeps them constant."""
    nearby_share: float = 0.0
    """Fraction of goals that are the state plus the displacement from another sample to its future goal."""
    commanded_share: float = 0.0
    """Fraction of goals that are the one which the episode was pursuing."""
    more_commanded: float = 0.0
    """Fraction of the other goals that give way to such goals, in the course of --anneal-steps."""

    departures: ClassVar[Names] = (
        *("relative_goals", "hide_position", "standard_states", "actor_averaging", "mind_falls", "next_goal_chance"),
        *("give_up_chance", "landmarks", "anneal_steps", "nearby_share", "commanded_share", "more_commanded"),
        *("max_goal_distance", "egocentric", "impulse_cost", "body_frame", "steer", "smoothness_cost"),
        *("hand_indices", "noise_colour"),
    )
    presets: ClassVar = tables.EXTENSIONS
    _possible_parts: ClassVar[Parts] = (*_PARTS_FOR_ANY_CRITIC, TerminationCritic)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, "actor_averaging", 0, 0.99999)
        require_range(self, "next_goal_chance give_up_chance more_commanded", 0, 1)
        require_range(self, "landmarks", 0, 4096)
        require_range(self, "noise_colour", 0, 4)
        require_range(self, "waypoint_distance", 0, strict=True)
        require_range(self, "anneal_steps steer max_goal_distance impulse_cost smoothness_cost", 0)
        if self.more_commanded and not self.anneal_steps:
            raise UserError("--more-commanded grows over --anneal-steps, which is 0. Set that, or --more-commanded 0.")

    def _unmet_needs(self) -> dict[str, str]:
        needs = super()._unmet_needs()
        if self.body_frame:
            needs |= dict.fromkeys(_IN_THE_BODY_FRAME, "beside --body-frame, which includes it")
        elif not self.relative_goals:
            needs |= dict.fromkeys(("hide_position", "egocentric", "hand_indices"), "without --relative-goals")
        elif not self.hide_position:
            needs["egocentric"] = "without --hide-position. --body-frame is the same with the position"
        if self.chunk == 1:
            needs["smoothness_cost"] = "with --chunk 1, since it compares the actions of a chunk"
        if not self.landmarks and self.waypoint_distance != type(self).waypoint_distance:
            needs["waypoint_distance"] = "without --landmarks"
        if not self.body_frame:
            needs["body_layout"] = "without --body-frame"
        if self.fixed_starts and not self.landmarks:
            need = "without --no-fixed-starts or --landmarks, since each environment keeps one goal"
            needs |= dict.fromkeys(("next_goal_chance", "give_up_chance"), need)
        return needs

    def for_env(self: AgentType, env: Env) -> AgentType:
        assert isinstance(self, Extensions)
        if "--egocentric" in self.extensions:
            features.check_egocentric(env)
        if self.hand_indices:
            features.check_hand(Task.of(env), self.hand_indices)
        agent = super().for_env(env)
        if not self.body_frame:
            return agent
        return agent.replace(body_layout=self.body_layout or features.body_layout(env, hand=self.hand_indices))

    # Acting.

    def act_chunk(self, task: Task, params: Params, observation: jax.Array, noise: Any = 0.0) -> jax.Array:
        """The parts may change the goal, the state is normalised, and the actor's EMA acts."""
        task, (state, goal) = self.with_moments(task, params), task.split(observation)
        for part in self.parts:
            goal = part.goal(task, params, state, goal, noise)
        actor = params["averaged_actor" if "averaged_actor" in params else "actor"]
        return self._chunk(task, actor, self.shown(task, params, state), goal, noise)

    def shown(self, task: Task, params: Params, state: jax.Array) -> jax.Array:
        if "moments" not in params:
            return state
        return features.normalised(self.features(task).left_raw, params["moments"], state)

    def features(self, task: Task) -> features.Features:
        if not (self.body_frame or self.relative_goals):
            return super().features(task)
        return dataclasses.replace(self._relative_features(task), hand=self.hand_indices or ())

    def _relative_features(self, task: Task) -> RelativeFeatures:
        if self.body_frame:
            return features.BodyFeatures(task, features.Body(*self.body_layout or ()), not self.hide_position)
        if not self.hide_position:
            return features.RelativeFeatures(task)
        return features.egocentric_features(task) if self.egocentric else features.LocalFeatures(task)

    def next_goal(
        self, task: Task, params: Params, key: jax.Array, observation: jax.Array, fresh_goal: jax.Array
    ) -> jax.Array | None:
        if not (self.next_goal_chance or self.give_up_chance):
            return super().next_goal(task, params, key, observation, fresh_goal)
        state, goal = task.split(observation)
        rate = jnp.where(task.reached(task.achieved(state), goal), self.next_goal_rate, self.give_up_chance)
        moves_on = jax.random.uniform(key, rate.shape) < rate
        return jnp.where(moves_on[:, None], self.new_goal(task, params, jax.random.fold_in(key, 1), fresh_goal), goal)

    @property
    def next_goal_rate(self) -> float:
        """A new goal that cuts a stay short counts against the old one, so the probability is spread over the dwell."""
        return self.next_goal_chance / getattr(self, "dwell", 1)

    def new_goal(self, task: Task, params: Params, key: jax.Array, fresh_goal: jax.Array) -> jax.Array:
        if not self.landmarks:
            return fresh_goal
        frontier = maps.frontier_goals(params["landmarks"], key, fresh_goal, task.radius)
        return jnp.where(self._is_along_the_ground(task), frontier, fresh_goal)

    def _is_along_the_ground(self, task: Task) -> np.ndarray:
        """bool [G]: the coordinates that we may choose in a goal of our own. A walker's height is not among them."""
        return np.arange(task.goal_size) < (2 if self.body_frame else task.goal_size)

    # Learning.

    def update(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        """On our loop this adds nothing. A caller with a loop of its own still gets normalisation and the EMA."""
        if APPLIED_BY_PARTS & learner.params.keys():
            return update_with_parts(self, super().update, task, learner, batch, {}, key)
        return super().update(task, learner, batch, key)

    def objective(self, task: Task, critic: Params, batch: Any, action: jax.Array) -> jax.Array:
        return super().objective(task, critic, batch, action) - sum(part.cost(task, action) for part in self.parts)

    @property
    def anneal_updates(self) -> int:
        return math.ceil(self.anneal_steps / self.steps_per_update)

    def _schedule(self, rate: float) -> optax.ScalarOrSchedule:
        return optax.cosine_decay_schedule(rate, self.anneal_updates, _ANNEALED_RATE) if self.anneal_steps else rate

    # Hindsight relabeling.

    @property
    def shares(self) -> dict[str, float]:
        return super().shares | {"nearby_share": self.nearby_share, "commanded_share": self.commanded_share}

    def sources(self, updates: ArrayLike) -> dict[str, Any]:
        if not self.more_commanded:
            return self.shares
        return self.shares | {"more_commanded": self.more_commanded * jnp.minimum(updates / self.anneal_updates, 1.0)}

    def goals(
        self, task: Task, replay: ReplayBuffer, steps: Steps, key: jax.Array, dwell: int = 1, **sources: Any
    ) -> jax.Array:
        """The paper's goals, of which some future ones then give way to our sources."""
        ours: dict[str, Any] = {"mind_falls": self.mind_falls}
        ours |= {name: sources.pop(name) for name in sources.keys() & _OUR_SOURCES}
        goals, papers = super().goals(task, replay, steps, key, dwell, **sources), self._goal_sources(**sources)
        return with_other_sources(task, replay, steps, key, papers, goals, **ours)

    # The map of landmarks.

    @property
    def review_interval(self) -> int:
        return _ITERATIONS_FOR_A_MAP if self.landmarks else 0

    def survey(self, task: Task, replay: ReplayBuffer, key: jax.Array, devices: int) -> Any:
        return maps.sample_moves(task, replay, key, self.landmarks, devices)

    def review(self, task: Task, params: Params, survey: Any) -> Params:
        starts, moves = survey
        ahead = self.waypoint_distance * task.radius
        return params | {"landmarks": maps.build_map(starts, moves, self.landmarks, ahead)}

    def _has_seen_more(self, params: Params, than: Params) -> jax.Array | bool:
        return maps.extent(params["landmarks"]) > maps.extent(than["landmarks"]) if self.landmarks else True
