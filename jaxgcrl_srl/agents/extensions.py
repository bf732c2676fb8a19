"""Our extensions that suit any critic. Each is off by default.

`act_chunk` shows all that they add to acting, and `_extended_update` all that they add to an update.
docs/extensions.md says what each is for, what it was measured to give, and whose idea it is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from brax.envs import Env
from jax.typing import ArrayLike

from ..data.relabeler import candidate_goals, where
from ..data.replay import ReplayBuffer, Steps
from ..envs.task import Task
from ..errors import UserError, require_range
from ..networks.features import (
    EgocentricFeatures,
    Features,
    LocalFeatures,
    RelativeFeatures,
    no_moments,
    normalised,
    with_batch,
)
from ..training.algorithm import Learner, Metrics, Params
from ..training.devices import rows_of_devices
from . import presets as tables
from .actor_critic import ActorCritic, AgentType
from .agent import Names
from .landmarks import build_map, empty_map, waypoint, within_reach

_ANNEALED_RATE = 0.1
_ITERATIONS_FOR_A_MAP, _MOVES_FOR_A_LANDMARK, _STEPS_IN_A_MOVE = 10, 128, 8
_RADII_TO_A_WAYPOINT, _RADII_PAST_A_LANDMARK = 6.0, 4.0


@dataclass(frozen=True, kw_only=True)
class Extensions(ActorCritic):
    """Extensions that suit any critic. With any of them on, the agent's title gets a plus."""

    relative_goals: bool = False
    """Give the networks the goal's direction and distance too."""
    hide_position: bool = False
    """With --relative-goals, give them neither the goal's nor the agent's own position. It suits --landmarks."""
    egocentric: bool = False
    """With --hide-position, give the goal and the velocity in the robot's frame. The state must be as the Ant's."""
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
    max_goal_distance: float = 0.0
    """In goal radii. For a farther goal or waypoint, the actor is given the point this far toward it. 0 is no limit."""
    impulse_cost: float = 0.0
    """The actor's objective loses this times the squared norm of a chunk's mean action, so a robot jumps less."""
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
        *("max_goal_distance", "egocentric", "impulse_cost"),
    )
    presets: ClassVar = tables.EXTENSIONS

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, "actor_averaging", 0, 0.99999)
        require_range(self, "next_goal_chance give_up_chance more_commanded", 0, 1)
        require_range(self, "landmarks", 0, 4096)
        require_range(self, "anneal_steps max_goal_distance impulse_cost", 0)
        if self.more_commanded and not self.anneal_steps:
            raise UserError("--more-commanded grows over --anneal-steps, which is 0. Set that, or --more-commanded 0.")

    def for_env(self: AgentType, env: Env) -> AgentType:
        assert isinstance(self, Extensions)
        if self.egocentric and not EgocentricFeatures.suit(env):
            raise UserError(
                "--egocentric needs a state that is Brax's q and then qd of one robot with a free torso, and a goal "
                "that is the torso's x and y, as the Ant's are. Add --no-egocentric."
            )
        return super().for_env(env)

    def init(self, task: Task, key: jax.Array) -> Learner:
        learner = super().init(task, key)
        params = dict(learner.params)
        if self.standard_states:
            params["moments"] = no_moments(task)
        if self.actor_averaging:
            params["averaged_actor"] = jax.tree.map(jnp.copy, params["actor"])
        if self.landmarks:
            params["landmarks"] = empty_map(self.landmarks, task.goal_size)
        return Learner(params, learner.optimiser)

    # Acting.

    def act_chunk(self, task: Task, params: Params, observation: jax.Array, noise: Any = 0.0) -> jax.Array:
        """A near waypoint stands in for the goal, the state is normalised, and the actor's EMA acts."""
        state, goal = task.split(observation)
        if self.landmarks:
            goal = waypoint(params["landmarks"], task.achieved(state), goal)
        if self.max_goal_distance:
            goal = within_reach(task.achieved(state), goal, self.max_goal_distance * task.radius)
        actor = params["averaged_actor" if "averaged_actor" in params else "actor"]
        return self._chunk(task, actor, self.shown(task, params, state), goal, noise)

    def shown(self, task: Task, params: Params, state: jax.Array) -> jax.Array:
        return normalised(self.features(task).left_raw, params["moments"], state) if "moments" in params else state

    def features(self, task: Task) -> Features:
        if not self.relative_goals:
            return super().features(task)
        if not self.hide_position:
            return RelativeFeatures(task)
        return EgocentricFeatures(task) if self.egocentric else LocalFeatures(task)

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
        """Half are near a random landmark. Those cover the map evenly, so these goals push its edges outward."""
        if not self.landmarks:
            return fresh_goal
        choice_key, landmark_key, noise_key = jax.random.split(key, 3)
        near = jax.random.choice(landmark_key, params["landmarks"]["positions"], fresh_goal.shape[:1])
        near += _RADII_PAST_A_LANDMARK * task.radius * jax.random.normal(noise_key, near.shape)
        return jnp.where(jax.random.bernoulli(choice_key, 0.5, (len(near), 1)), near, fresh_goal)

    # Learning.

    def learn(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        return self._extended_update(self.update, task, learner, batch, key)

    def update(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]:
        """A whole update for a caller that goes round `learn`. Under `learn`, this adds nothing."""
        return self._extended_update(super().update, task, learner, batch, key)

    def _extended_update(
        self, update: Callable[..., tuple[Learner, Metrics]], task: Task, learner: Learner, batch: Any, key: jax.Array
    ) -> tuple[Learner, Metrics]:
        """Normalises the batch, updates, and moves the EMA. `update` sees neither, so it cannot apply them twice."""
        params = dict(learner.params)
        own = {name: params.pop(name) for name in ("moments", "averaged_actor") if name in params}
        if "moments" in own:
            own["moments"] = with_batch(own["moments"], rows_of_devices(batch.state))
            states = (name for name in batch._fields if name.endswith("state"))
            batch = batch._replace(**{name: self.shown(task, params | own, getattr(batch, name)) for name in states})
        learner, metrics = update(task, Learner(params, learner.optimiser), batch, key)
        if "averaged_actor" in own:
            actor, average = learner.params["actor"], own["averaged_actor"]
            own["averaged_actor"] = optax.incremental_update(actor, average, 1 - self.actor_averaging)
        return Learner(learner.params | own, learner.optimiser), metrics

    def objective(self, task: Task, critic: Params, batch: Any, action: jax.Array) -> jax.Array:
        value = super().objective(task, critic, batch, action)
        if not self.impulse_cost:
            return value
        impulse = action.reshape(len(action), self.chunk, task.action_size).mean(axis=1)
        return value - self.impulse_cost * jnp.sum(impulse**2, axis=-1)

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
        nearby_share, commanded_share = sources.pop("nearby_share", 0.0), sources.pop("commanded_share", 0.0)
        more_commanded, mind_falls = sources.pop("more_commanded", None), sources.pop("mind_falls", self.mind_falls)
        goals, papers = super().goals(task, replay, steps, key, dwell, **sources), self._goal_sources(**sources)
        # The same key gives the same candidates, which the compiler then makes once.
        draw, own, random = candidate_goals(task, replay, steps, key, papers, dwell)
        source_key, _, _, termination_key = jax.random.split(key, 4)
        here, taken = task.achieved(steps.state)[:, None], papers.current_share + papers.random_share
        nearby = here + jnp.roll(own[:, :1] - here, 1, axis=0)
        goals = where((draw >= taken) & (draw < taken + nearby_share), nearby, goals)
        if mind_falls:
            # Cutting u to the episode gives a trajectory that terminates more near goals, so recklessness would pay.
            past_the_end = papers.discount ** jnp.maximum(steps.length - dwell + 1, 1)
            is_lost = steps.terminated & (jax.random.uniform(termination_key, draw.shape) < past_the_end)
            goals = where((draw >= taken) & is_lost, nearby if nearby_share else random, goals)
        is_commanded = draw >= 1 - commanded_share
        if more_commanded is not None:
            is_commanded |= jax.random.uniform(jax.random.fold_in(source_key, 1), draw.shape) < more_commanded
        return where(is_commanded, steps.goal[:, None], goals)

    # The map of landmarks.

    @property
    def review_interval(self) -> int:
        return _ITERATIONS_FOR_A_MAP if self.landmarks else 0

    def survey(self, task: Task, replay: ReplayBuffer, key: jax.Array, devices: int) -> Any:
        steps = replay.sample(task, key, _MOVES_FOR_A_LANDMARK * self.landmarks // devices)
        return task.achieved(steps.state), replay.future(steps, 1 + jnp.arange(_STEPS_IN_A_MOVE)[None])

    def review(self, task: Task, params: Params, survey: Any) -> Params:
        starts, moves = survey
        return params | {"landmarks": build_map(starts, moves, self.landmarks, _RADII_TO_A_WAYPOINT * task.radius)}
