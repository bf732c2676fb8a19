"""What the loop asks of an agent."""

from typing import Any, Protocol

import jax
from flax import struct

from ..data.replay import ReplayBuffer
from ..envs.task import Task

Params = dict[str, Any]
Metrics = dict[str, Any]


@struct.dataclass
class Learner:
    params: Params
    optimiser: Any


class Algorithm(Protocol):
    """Settings, and pure functions for the loop to compile. `ActorCritic` documents them."""

    @property
    def batch_size(self) -> int: ...
    @property
    def unroll_length(self) -> int: ...
    @property
    def min_replay_size(self) -> int: ...
    @property
    def max_replay_size(self) -> int: ...
    @property
    def steps_per_update(self) -> float: ...
    @property
    def chunk(self) -> int: ...
    @property
    def fixed_starts(self) -> bool: ...
    @property
    def lookahead(self) -> int: ...
    @property
    def review_interval(self) -> int: ...

    def check(self, episode_steps: int) -> None: ...

    def init(self, task: Task, key: jax.Array) -> Learner: ...

    def act_chunk(self, task: Task, params: Params, observation: jax.Array, noise: Any = 0.0) -> jax.Array: ...

    def next_goal(
        self, task: Task, params: Params, key: jax.Array, observation: jax.Array, fresh_goal: jax.Array
    ) -> jax.Array | None: ...

    def sample(self, task: Task, replay: ReplayBuffer, key: jax.Array, size: int, updates: jax.Array) -> Any: ...

    def update(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]: ...

    def survey(self, task: Task, replay: ReplayBuffer, key: jax.Array, devices: int) -> Any: ...

    def review(self, task: Task, params: Params, survey: Any) -> Params: ...
