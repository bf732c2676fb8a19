"""What an agent knows of an environment: its sizes, its one definition of "in the goal", and a few facts."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env

from ..survival.hitting import GoalTest
from ..upstream.goal_tests import corrections, within

Array = TypeVar("Array", jax.Array, np.ndarray)

SIZES = ("state_dim", "action_size", "goal_indices", "radius")


class Body(NamedTuple):
    """Where a robot with a free torso lies in the state. Its q comes first, and begins with the torso's pose."""

    q_size: int
    qd_start: int
    qd_size: int
    others: tuple[int, ...] = ()
    """The state's further entries, such as the position of an obstacle."""


class Gripper(NamedTuple):
    """Bodies of a MuJoCo model: two fingers that slide apart from 0, and the free object whose position is the goal."""

    left: int
    right: int
    thing: int


class Servo(NamedTuple):
    """An action a that is a target: it brings this entry of the state to rest at middle + a × reach."""

    action: int
    entry: int
    middle: float
    reach: float


@dataclass(frozen=True)
class Facts:
    """What is true of an environment, whatever its name. `envs/facts.py` finds them, and no setting changes them."""

    half_widths: tuple[float, ...] = ()
    """How far each coordinate may lie from the goal's. Empty where the goal is a ball."""
    periods: tuple[float, ...] = ()
    """Of each coordinate that wraps, as an angle does, and 0 for the others. Empty where none does."""
    hand: tuple[int, ...] = ()
    """Where the goal is an object's position: the state's indices of the hand that moves it."""
    gripper: Gripper | None = None
    servos: tuple[Servo, ...] = ()
    """Of a robot that is fixed in place, as an arm is."""
    body: Body | None = None
    open_ground: bool = False
    """Whether the body moves on a bare plane, where neither its position nor its heading can matter."""
    walls: bool = False
    """Whether the body moves on a plane among walls, which can be taken away."""
    step_seconds: float = 0.0
    """How long a step of that body lasts."""
    manipulation: bool = False
    """Whether it is an arm's task, which is decided within a hundred steps."""
    costly_steps: bool = False
    """Whether MuJoCo steps it, so that a few steps cost as much as an update."""
    farthest_goal: float = 0.0
    """From an episode's start, in half-widths and in a straight line."""

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Facts":
        facts: Any = {name: tuple(value) if isinstance(value, list) else value for name, value in stored.items()}
        body, gripper = facts.get("body"), facts.get("gripper")
        body = body and Body(body[0], body[1], body[2], tuple(body[3]))
        servos = tuple(Servo(*servo) for servo in facts.get("servos", ()))
        return cls(**facts | {"body": body, "servos": servos, "gripper": gripper and Gripper(*gripper)})


@dataclass(frozen=True)
class Task:
    """An observation is `state_dim` numbers of state and then the goal."""

    state_dim: int
    action_size: int
    goal_indices: tuple[int, ...]
    radius: float
    """The paper's ε."""
    own_test: GoalTest | None = field(default=None, compare=False)
    """The environment's `goal_reached`, where its goal is not a ball."""
    facts: Facts = Facts()
    moments: dict[str, Any] | None = field(default=None, compare=False)
    """The mean and variance of the states so far, for inputs that take their scale from the data."""

    @classmethod
    def of(cls, env: Env) -> "Task":
        """From the environment's attributes, at no cost. `facts.task_of` gives it with its facts."""
        mended = corrections(env)

        def read(name: str) -> Any:
            return mended.get(name, getattr(env, name, None))

        indices, radius = tuple(np.asarray(read("goal_indices")).tolist()), float(read("goal_reach_thresh"))
        return cls(int(env.state_dim), int(env.action_size), indices, radius, read("goal_reached"))

    def with_moments(self, params: dict[str, Any]) -> "Task":
        """With those of an agent's parameters, if it keeps any."""
        return dataclasses.replace(self, moments=params.get("moments"))

    @property
    def goal_size(self) -> int:
        return len(self.goal_indices)

    @property
    def observation_size(self) -> int:
        return self.state_dim + self.goal_size

    @property
    def is_goal_coordinate(self) -> np.ndarray:
        """bool [state_dim]."""
        return np.isin(np.arange(self.state_dim), self.goal_indices)

    @property
    def half_widths(self) -> np.ndarray:
        """[G]."""
        return np.array(self.facts.half_widths or [self.radius] * self.goal_size, np.float32)

    @property
    def periods(self) -> np.ndarray:
        """[G]."""
        return np.array(self.facts.periods or [0] * self.goal_size, np.float32)

    def split(self, observation: Array) -> tuple[Array, Array]:
        """(state, goal)."""
        return observation[..., : self.state_dim], observation[..., self.state_dim :]

    def achieved(self, state: Array) -> Array:
        """The paper's φ(s): [..., state or observation] -> [..., G]."""
        return state[..., np.array(self.goal_indices)]

    def reached(self, achieved: jax.Array, goal: jax.Array) -> jax.Array:
        """Whether φ(s) is in the goal: [..., G], [..., G] -> bool [...]."""
        return self.own_test(achieved, goal) if self.own_test else within(achieved - goal, self.radius)

    def gap(self, start: Any, end: Any) -> jax.Array:
        """end − start, by the shorter way round where a coordinate wraps: [..., G] each -> [..., G]."""
        gap, periods = end - start, self.periods
        return gap - periods * jnp.round(gap / np.where(periods > 0, periods, 1)) if periods.any() else gap

    def offset(self, start: Any, end: Any) -> jax.Array:
        """That gap in half-widths, which have no unit."""
        return self.gap(start, end) / self.half_widths
