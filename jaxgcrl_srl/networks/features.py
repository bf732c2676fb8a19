"""How states and goals are given to the networks: as they are, in the paper, or relative and normalised."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from brax.base import Q_WIDTHS, QD_WIDTHS
from brax.envs import Env

from ..envs.task import Task
from ..errors import UserError
from .layers import joined

_RADII_IN_A_UNIT, _TILT_SCALE, _PLACE_SCALE = 10, 4, 2
# The numbers in the q of a torso alone.
_TORSO_Q = 7
# The states change as the policy learns, so the moments forget at this rate once that many batches are in.
_BATCHES_REMEMBERED = 1000
_LEAST_VARIANCE, _MOST_DEVIATIONS = 1e-4, 10

Moments = dict[str, Any]


@dataclass(frozen=True)
class Features:
    """The paper's: no change."""

    task: Task

    @property
    def left_raw(self) -> np.ndarray:
        """bool [state_dim]: what must not be normalised. The goal's coordinates are compared with a goal."""
        return self.task.is_goal_coordinate

    def state(self, state: jax.Array) -> jax.Array:
        return state

    def goal(self, goal: jax.Array) -> jax.Array:
        return goal

    def contrasted_goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        """For a contrastive critic. Given both position and offset, it could tell which state a goal is paired with."""
        return self.goal(goal)

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return goal


@dataclass(frozen=True)
class RelativeFeatures(Features):
    """The goal with its direction and distance, so that no network must resolve ε from two absolute positions."""

    hand: tuple[int, ...] = field(default=(), kw_only=True)
    """Where the goal is an object's position: the state's indices of the hand, which is given in the same way."""

    @property
    def left_raw(self) -> np.ndarray:
        return super().left_raw | np.isin(np.arange(self.task.state_dim), self.hand)

    def state(self, state: jax.Array) -> jax.Array:
        own = self._own(state)
        return joined(own, self._offset(state, state[..., np.array(self.hand)])) if self.hand else own

    def _own(self, state: jax.Array) -> jax.Array:
        return jnp.where(self.task.is_goal_coordinate, self.goal(state), state)

    def goal(self, goal: jax.Array) -> jax.Array:
        return goal / (_RADII_IN_A_UNIT * self.task.radius)

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return jnp.concatenate([self.goal(goal), self._offset(state, goal)], axis=-1)

    def _offset(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        offset = self._turned(state, goal - self.task.achieved(state)) / self.task.radius
        distance = jnp.linalg.norm(offset, axis=-1, keepdims=True)
        return jnp.concatenate([3 * offset / (1 + distance), jnp.log1p(distance)], axis=-1)

    def _turned(self, state: jax.Array, vector: jax.Array) -> jax.Array:
        return vector


class LocalFeatures(RelativeFeatures):
    """The direction and distance alone, so that what is learned in one place holds in every other."""

    def _own(self, state: jax.Array) -> jax.Array:
        return state[..., np.flatnonzero(~self.task.is_goal_coordinate)]

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return self._offset(state, goal)

    def contrasted_goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return self._offset(state, goal)


class Body(NamedTuple):
    """Where a robot lies in the state. Its q comes first, and begins with its torso's position and quaternion."""

    q_size: int
    qd_start: int
    qd_size: int


@dataclass(frozen=True)
class BodyFeatures(RelativeFeatures):
    """A robot as its torso sees it, so that a gait learned facing one way holds in every other.

    With `is_placed` the networks also get its position and heading, and the goal's position, to find a route by.
    """

    body: Body
    is_placed: bool

    @property
    def left_raw(self) -> np.ndarray:
        turned = [3, 4, 5, 6, self.body.qd_start, self.body.qd_start + 1]
        return super().left_raw | np.isin(np.arange(self.task.state_dim), turned)

    def _own(self, state: jax.Array) -> jax.Array:
        """Brax and MuJoCo give the angular velocity in the torso's frame already."""
        height, joints = state[..., 2:3], state[..., _TORSO_Q : self.body.q_size]
        qd = state[..., self.body.qd_start : self.body.qd_start + self.body.qd_size]
        if self.task.is_goal_coordinate[2]:
            height = normalised(np.array(False), self._moments, state)[..., 2:3]
        w, x, y, z = jnp.moveaxis(state[..., 3:_TORSO_Q], -1, 0)
        # The world's vertical in the torso's frame, less that of an upright torso.
        tilt = 2 * jnp.stack([x * z - w * y, y * z + w * x, -x * x - y * y], axis=-1)
        own = height, _TILT_SCALE * tilt, joints, self._turned(state, qd[..., :2]), qd[..., 2:]
        if not self.is_placed:
            return joined(*own)
        return joined(*own, self.goal(state), _PLACE_SCALE * self._turned(state, jnp.array([1.0, 0.0])))

    def goal(self, goal: jax.Array) -> jax.Array:
        """x and y have one scale, since a robot that has yet to move along one of them may do so later."""
        mean, variance = self._moments["mean"][:2], self._moments["variance"][:2].mean()
        return _PLACE_SCALE * (goal[..., :2] - mean) / jnp.sqrt(variance + (_RADII_IN_A_UNIT * self.task.radius) ** 2)

    def goal_from(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return super().goal_from(state, goal) if self.is_placed else self._offset(state, goal)

    def contrasted_goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return self.goal(goal) if self.is_placed else self._offset(state, goal)

    @property
    def _moments(self) -> Moments:
        return self.task.moments or no_moments(self.task)

    def _turned(self, state: jax.Array, vector: jax.Array) -> jax.Array:
        """A vector, turned back by the part of the torso's rotation that is about the vertical."""
        w, z, x, y = state[..., 3], state[..., 6], vector[..., 0], vector[..., 1]
        cosine, sine = jnp.stack([w * w - z * z, 2 * w * z]) / jnp.maximum(w * w + z * z, 1e-6)
        upward = [vector[..., 2]] if vector.shape[-1] == 3 else []
        return jnp.stack([cosine * x + sine * y, cosine * y - sine * x, *upward], axis=-1)


def egocentric_features(task: Task) -> BodyFeatures:
    """For a state that is one robot's q and then its qd, with nothing else."""
    half = (task.state_dim + 1) // 2
    return BodyFeatures(task, Body(half, half, task.state_dim - half), is_placed=False)


def body_layout(env: Env, setting: str = "body-frame", hand: tuple[int, ...] | None = None) -> Body:
    """From the model, whose first link must be a free torso, and checked on a first observation.

    The torso's position is the goal, or the `hand` with which the robot pushes an object.
    """
    if hasattr(env, "body_layout"):
        return Body(*env.body_layout)
    task = Task.of(env)
    system: Any = getattr(env, "sys", None)
    if (hand or task.goal_indices) in ((0, 1), (0, 1, 2)) and getattr(system, "link_types", "").startswith("f"):
        # The robot's links come first. A goal's marker or an object has no parent, as the torso has none.
        links = system.link_types[: [*system.link_parents, -1].index(-1, 1)]
        q_size, qd_size = (sum(widths[kind] for kind in links) for widths in (Q_WIDTHS, QD_WIDTHS))
        start = jax.jit(env.reset)(jax.random.PRNGKey(0))
        state, physics = task.split(start.obs)[0], start.pipeline_state
        for qd_start in (q_size, system.q_size()) if physics is not None else ():
            seen = np.concatenate([state[:q_size], state[qd_start : qd_start + qd_size]])
            if np.array_equal(seen, np.concatenate([physics.q[:q_size], physics.qd[:qd_size]])):
                return Body(q_size, qd_start, qd_size)
    raise _unsuited(setting)


def check_egocentric(env: Env) -> None:
    task = Task.of(env)
    if task.goal_size != 2 or body_layout(env, "egocentric") != egocentric_features(task).body:
        raise _unsuited("egocentric")


def check_hand(task: Task, hand: tuple[int, ...]) -> None:
    others = set(range(task.state_dim)) - set(task.goal_indices)
    if len(hand) != task.goal_size or len(others.intersection(hand)) != len(hand):
        raise UserError(
            f"hand_indices {list(hand)} must be {task.goal_size} different indices of the state, from 0 to "
            f"{task.state_dim - 1}, and none of the object's, which are goal_indices {list(task.goal_indices)}. "
            "--hand-indices None turns it off."
        )


def _unsuited(setting: str) -> UserError:
    return UserError(
        f"--{setting} needs a state that is Brax's q and then qd of one robot with a free torso, and a goal that is "
        f"the torso's position, as the Ant's are. Add --no-{setting}."
    )


def no_moments(task: Task) -> Moments:
    return {"mean": jnp.zeros(task.state_dim), "variance": jnp.ones(task.state_dim), "batches": jnp.zeros(())}


def with_batch(moments: Moments, states: jax.Array) -> Moments:
    batches = jnp.minimum(moments["batches"] + 1, _BATCHES_REMEMBERED)
    weight, shift = 1 / batches, states.mean(axis=0) - moments["mean"]
    variance = (1 - weight) * (moments["variance"] + weight * shift**2) + weight * states.var(axis=0)
    return {"mean": moments["mean"] + weight * shift, "variance": variance, "batches": batches}


def normalised(left_raw: np.ndarray, moments: Moments, state: jax.Array) -> jax.Array:
    deviations = (state - moments["mean"]) / jnp.sqrt(moments["variance"] + _LEAST_VARIANCE)
    return jnp.where(left_raw, state, jnp.clip(deviations, -_MOST_DEVIATIONS, _MOST_DEVIATIONS))
