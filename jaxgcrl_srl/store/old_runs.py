"""How a run of an earlier release acts, if it had an extension that is now retired. Nothing that trains imports this.

`migrations.py` puts those settings into a run's `retired` record, and this module computes what they describe.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..envs.task import Body, Task
from ..networks.inputs import Inputs, direction_and_distance, heading, in_heading_frame, posture, standardised
from ..networks.layers import joined
from ..survival.value import log_survival
from ..training.algorithm import Params
from .migrations import Config

_DIRECT = -1


def as_it_was(agent: Any, retired: Config) -> Any:
    """The agent, with the inputs that its networks were trained on, and the waypoints that its actor was given."""

    class AsItWas(type(agent)):  # type: ignore[misc]
        title = agent.title

        def inputs(self, task: Task) -> Inputs:
            return _OldInputs(task, retired)

        def act_chunk(self, task: Task, params: Params, observation: jax.Array, noise: Any = 0.0) -> jax.Array:
            state, goal = task.split(observation)
            goal = _waypoint(self, retired, task.with_moments(params), params, state, goal)
            acting = params | {"actor": params.get("averaged_actor", params["actor"])}
            return super().act_chunk(task, acting, joined(state, goal), noise)

    return AsItWas(**vars(agent)) if retired else agent


def with_scaled_map(params: Params, factor: float) -> Params:
    """For a maze with cells of another width."""
    positions = params["landmarks"]["positions"].copy()
    positions[:, :2] *= factor
    return params | {"landmarks": params["landmarks"] | {"positions": positions}}


@dataclass(frozen=True)
class _OldInputs(Inputs):
    retired: Config = dataclasses.field(hash=False)

    def __getattr__(self, name: str) -> Any:
        return self.retired.get(name)

    @property
    def is_relative(self) -> bool:
        return bool(self.unscaled_relative_goals or self.body_frame)

    @property
    def hand(self) -> list[int]:
        return self.is_relative * list(self.hand_indices or ())

    @property
    def body(self) -> Body | None:
        if self.body_frame:
            return Body(*self.body_layout)
        half = (self.task.state_dim + 1) // 2
        is_egocentric = self.is_relative and self.hide_position and self.egocentric
        return Body(half, half, self.task.state_dim - half) if is_egocentric else None

    def normalised(self, state: jax.Array) -> jax.Array:
        turned = [3, 4, 5, 6, self.body.qd_start, self.body.qd_start + 1] if self.body else []
        is_kept = self.task.is_goal_coordinate | np.isin(np.arange(self.task.state_dim), [*self.hand, *turned])
        return jnp.where(is_kept, state, standardised(self.task.moments, state)) if self.task.moments else state

    def state(self, state: jax.Array) -> jax.Array:
        task = self.task
        if self.body:
            height = standardised(task.moments, state) if task.is_goal_coordinate[2] and task.moments else state
            parts = [height[..., 2:3], *posture(state, self.body)]
            parts += [] if self.hide_position else [self._place(state), heading(state)]
        elif self.is_relative and self.hide_position:
            parts = [state[..., np.flatnonzero(~task.is_goal_coordinate)]]
        else:
            parts = [jnp.where(task.is_goal_coordinate & self.is_relative, self._place(state), state)]
        return joined(*parts, *[self._offset(state, state[..., np.array(self.hand)])] if self.hand else [])

    def goal(self, state: jax.Array, goal: jax.Array) -> jax.Array:
        if not self.is_relative:
            return goal
        offset = self._offset(state, goal)
        return offset if self.hide_position else joined(self._place(goal), offset)

    def _place(self, point: jax.Array) -> jax.Array:
        unit, moments = 10 * self.task.radius, self.task.moments
        if not (self.body and moments):
            return point / unit
        return 2 * (point[..., :2] - moments["mean"][:2]) / jnp.sqrt(moments["variance"][:2].mean() + unit**2)

    def _offset(self, state: jax.Array, point: jax.Array) -> jax.Array:
        gap = point - self.task.achieved(state)
        return direction_and_distance((in_heading_frame(state, gap) if self.body else gap) / self.task.radius)


def _waypoint(agent: Any, retired: Config, task: Task, params: Params, state: jax.Array, goal: jax.Array) -> jax.Array:
    """By the search over landmarks, then by steering, and then no farther than the limit."""
    here = task.achieved(state)
    if retired.get("landmarks"):
        positions, waypoints = (jnp.asarray(params["landmarks"][name]) for name in ("positions", "waypoints"))
        start, end = (
            jnp.sum((point[..., None, :] - positions) ** 2, axis=-1).argmin(axis=-1) for point in (here, goal)
        )
        goal = jnp.where(waypoints[start, end][..., None] == _DIRECT, goal, positions[waypoints[start, end]])
    if reach := retired.get("steer", 0) * task.radius:
        is_steered = np.arange(task.goal_size) < (2 if retired.get("body_frame") else task.goal_size)
        slope = is_steered * _slope_of_the_value(agent, retired, task, params, state, goal)
        ahead = jnp.where(is_steered, here + reach * slope / (_length(slope) + 1e-12), goal)
        goal = jnp.where(_length(goal - here) > reach, ahead, goal)
    if reach := retired.get("max_goal_distance", 0) * task.radius:
        distance = _length(goal - here)
        goal = jnp.where(distance <= reach, goal, here + (goal - here) * reach / jnp.maximum(distance, reach))
    return goal


def _slope_of_the_value(
    agent: Any, retired: Config, task: Task, params: Params, state: jax.Array, goal: jax.Array
) -> jax.Array:
    rows, goals = (part.reshape(-1, part.shape[-1]) for part in (agent.inputs(task).normalised(state), goal))
    critic, action = (
        params.get("critic_target", params["critic"]),
        jnp.tanh(agent.policy(task, params["actor"], rows, goals)[0]),
    )

    def value(rows: jax.Array) -> jax.Array:
        if not retired.get("log_value"):
            return agent.value(task, critic, rows, action, goals).sum()
        logits = agent.predict(task, critic, rows, action, agent.held(goals)).logits
        return jax.nn.logsumexp(logits + log_survival(logits) + agent.edges * np.log(agent.discounting), axis=-1).sum()

    return task.achieved(jax.grad(value)(rows)).reshape(goal.shape)


def _length(vector: Any) -> jax.Array:
    return jnp.linalg.norm(vector, axis=-1, keepdims=True)
