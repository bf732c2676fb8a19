"""What the loop asks of an agent."""

from typing import Any, Protocol

import jax
from flax import struct

from ..envs.task import Task
from .replay import Replay

Params = dict[str, Any]
Metrics = dict[str, Any]


@struct.dataclass
class Learner:
    params: Params
    optimiser: Any


class Algorithm(Protocol):
    """Settings, and pure functions for the loop to compile."""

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
    def next_goal_rate(self) -> float:
        """While collecting, the chance that one step in the goal brings a new goal."""

    @property
    def lookahead(self) -> int:
        """The longest stretch of path that `sample` reads at once."""

    def check(self, episode_steps: int) -> None:
        """Raises UserError if the settings cannot work with this many actions in an episode."""

    def init(self, task: Task, key: jax.Array) -> Learner: ...

    def act(self, task: Task, params: Params, observation: jax.Array, noise: jax.Array | float = 0.0) -> jax.Array:
        """Standard normal noise, shaped like the action, gives a sampled action; zero gives the deterministic one."""

    def sample(self, task: Task, replay: Replay, key: jax.Array, size: int, updates: jax.Array) -> Any:
        """A batch: any pytree of arrays with `size` rows. `updates` counts those of earlier iterations."""

    def update(self, task: Task, learner: Learner, batch: Any, key: jax.Array) -> tuple[Learner, Metrics]: ...
