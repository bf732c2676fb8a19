"""How states and goals are given to the networks: as they are, in the paper, or normalised and relative."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..envs.task import Body, Task
from .layers import Encoder, joined, run

_LEAST_SPREAD_IN_HALF_WIDTHS, _TILT_SCALE, _PLACE_SCALE = 10, 4, 2
_HEIGHT, _QUATERNION = slice(2, 3), slice(3, 7)
# The states change as the policy learns, so the moments forget at this rate once that many batches are in.
_BATCHES_REMEMBERED = 1000
_LEAST_VARIANCE, _MOST_DEVIATIONS = 1e-4, 10
_ROUTE, _UPDATES_TO_FADE_IN = Encoder(width=64, depth=1, size=3), 5000

Moments = dict[str, Any]


@dataclass(frozen=True)
class Inputs:
    """The paper's: no change."""

    task: Task

    def normalised(self, state: jax.Array) -> jax.Array:
        """A state as the other methods, and every function of a critic, take it."""
        return state

    def state(self, state: jax.Array) -> jax.Array:
        return state

    def goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return goal

    def contrasted_goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        """For a contrastive critic. Given both position and offset, it could tell which state a goal is paired with."""
        return goal


class RelativeInputs(Inputs):
    """`--relative-goals`: a normalised state, and the goal's direction and distance beside its position.

    A robot with a free torso sees all of this from the torso, so a gait that is learned facing one way holds in every
    other. On open ground it is not told its position or heading, which slow a humanoid's learning severalfold.
    """

    def normalised(self, state: jax.Array) -> jax.Array:
        """What is compared with a goal, or turned into the torso's frame, keeps its units."""
        facts, entries = self.task.facts, np.arange(self.task.state_dim)
        turned = [*entries[_QUATERNION], facts.body.qd_start, facts.body.qd_start + 1] if facts.body else []
        is_kept = self.task.is_goal_coordinate | np.isin(entries, [*facts.hand, *turned])
        return jnp.where(is_kept, state, standardised(self._moments, state))

    def state(self, state: jax.Array) -> jax.Array:
        task, facts = self.task, self.task.facts
        is_own = ~task.is_goal_coordinate & ~np.isin(np.arange(task.state_dim), facts.hand)
        parts = self._seen_from_the_torso(state, facts.body) if facts.body else [state[..., np.flatnonzero(is_own)]]
        if not self._hides_position:
            parts.append(self._place(task.achieved(state)))
        if facts.hand:
            parts.append(self._offset(state, state[..., np.array(facts.hand)]))
        return joined(*parts)

    def goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        offset = self._offset(state, goal)
        return offset if self._hides_position else joined(self._place(goal), offset)

    def contrasted_goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        return self._offset(state, goal) if self.task.facts.open_ground else self._place(goal)

    def _place(self, point: jax.Array) -> jax.Array:
        """On the scale of the data, with a floor for a coordinate along which nothing has moved yet."""
        task, wraps = self.task, self.task.periods > 0
        mean, variance = task.achieved(self._moments["mean"]), task.achieved(self._moments["variance"])
        place = (
            _PLACE_SCALE * (point - mean) / jnp.sqrt(variance + (_LEAST_SPREAD_IN_HALF_WIDTHS * task.half_widths) ** 2)
        )
        if not wraps.any():
            return place
        angles = 2 * np.pi * point[..., wraps] / task.periods[wraps]
        return joined(place[..., ~wraps], jnp.sin(angles), jnp.cos(angles))

    def _offset(self, state: jax.Array, point: jax.Array) -> jax.Array:
        """From φ(s), so that no network has to resolve the goal's edge from two absolute positions."""
        offset = self.task.offset(self.task.achieved(state), point)
        return direction_and_distance(in_heading_frame(state, offset) if self.task.facts.body else offset)

    def _seen_from_the_torso(self, state: jax.Array, body: Body) -> list[jax.Array]:
        is_raw = 2 in (*self.task.goal_indices, *self.task.facts.hand)
        parts = [(standardised(self._moments, state) if is_raw else state)[..., _HEIGHT], *posture(state, body)]
        if body.others:
            parts.append(state[..., np.array(body.others)])
        return parts if self._hides_position else [*parts, heading(state)]

    @property
    def _hides_position(self) -> bool:
        return self.task.facts.open_ground

    @property
    def _moments(self) -> Moments:
        return self.task.moments or no_moments(self.task)


@dataclass(frozen=True)
class RoutedInputs(RelativeInputs):
    """`--route-network`: the inputs of open ground among walls too, so that a robot has one gait for every place.

    Only a small network sees where the robot and its goal are. It bends the goal's direction, and adds to its distance.
    """

    route: Any = None
    """That network's parameters. The actor and the critic each train one of their own."""
    straight_updates: int = 0
    """For this many updates the route stays the straight line, since there are no walls yet."""

    _hides_position = True

    def first_route(self, key: jax.Array) -> Any:
        """It changes nothing."""
        point = jnp.zeros((1, self.task.goal_size))
        params = _ROUTE.init(key, self._ends(point, point))["params"]
        return params | {"out": jax.tree.map(jnp.zeros_like, params["out"])}

    def goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        """The goals of a sequence share the route to the first. Near the goal the way is straight."""
        here = self.task.achieved(state)
        there = goal if goal.shape == here.shape else goal[..., :1, :]
        distance = jnp.linalg.norm(self.task.offset(here, there), axis=-1, keepdims=True)
        weight = jnp.clip((self._moments["batches"] - self.straight_updates) / _UPDATES_TO_FADE_IN, 0, 1)
        detour = weight * distance / (2 + distance) * run(_ROUTE, self.route, self._ends(here, there))
        bend, no_climb = in_heading_frame(state, detour[..., :2]), jnp.zeros_like(here[..., 2:])
        return self._offset(state, goal) + jnp.concatenate([bend, no_climb, detour[..., 2:]], axis=-1)

    def _ends(self, here: jax.Array, there: jax.Array) -> jax.Array:
        places = (_PLACE_SCALE * self._place(point)[..., :2] for point in (here, there))
        return joined(*places, direction_and_distance(self.task.offset(here, there)[..., :2]))


def direction_and_distance(offset: jax.Array) -> jax.Array:
    """[..., G] in half-widths -> [..., G + 1]. It is linear within the goal, and grows slowly far from it."""
    distance = jnp.linalg.norm(offset, axis=-1, keepdims=True)
    return jnp.concatenate([3 * offset / (1 + distance), jnp.log1p(distance)], axis=-1)


def posture(state: jax.Array, body: Body) -> list[jax.Array]:
    """The torso's tilt, the joints, and all velocities. The angular ones are in the torso's frame already."""
    w, x, y, z = jnp.moveaxis(state[..., _QUATERNION], -1, 0)
    # The world's vertical in the torso's frame, less that of an upright torso.
    tilt = 2 * jnp.stack([x * z - w * y, y * z + w * x, -x * x - y * y], axis=-1)
    joints, qd = state[..., _QUATERNION.stop : body.q_size], state[..., body.qd_start : body.qd_start + body.qd_size]
    return [_TILT_SCALE * tilt, joints, in_heading_frame(state, qd[..., :2]), qd[..., 2:]]


def heading(state: jax.Array) -> jax.Array:
    return _PLACE_SCALE * in_heading_frame(state, jnp.array([1.0, 0.0]))


def in_heading_frame(state: jax.Array, vector: jax.Array) -> jax.Array:
    """A vector, turned back by the part of the torso's rotation that is about the vertical."""
    w, z, x, y = state[..., 3], state[..., 6], vector[..., 0], vector[..., 1]
    cosine, sine = jnp.stack([w * w - z * z, 2 * w * z]) / jnp.maximum(w * w + z * z, 1e-6)
    upward = [vector[..., 2]] if vector.shape[-1] == 3 else []
    return jnp.stack([cosine * x + sine * y, cosine * y - sine * x, *upward], axis=-1)


def no_moments(task: Task) -> Moments:
    return {"mean": jnp.zeros(task.state_dim), "variance": jnp.ones(task.state_dim), "batches": jnp.zeros(())}


def with_batch(moments: Moments, states: jax.Array) -> Moments:
    batches = moments["batches"] + 1
    weight, shift = 1 / jnp.minimum(batches, _BATCHES_REMEMBERED), states.mean(axis=0) - moments["mean"]
    variance = (1 - weight) * (moments["variance"] + weight * shift**2) + weight * states.var(axis=0)
    return {"mean": moments["mean"] + weight * shift, "variance": variance, "batches": batches}


def standardised(moments: Moments, state: jax.Array) -> jax.Array:
    deviations = (state - moments["mean"]) / jnp.sqrt(moments["variance"] + _LEAST_VARIANCE)
    return jnp.clip(deviations, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
