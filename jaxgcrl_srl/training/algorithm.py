"""What the loop and an agent share: the agent's state, and when a run learns, evaluates and ends."""

from dataclasses import dataclass
from typing import Any

from flax import struct

Params = dict[str, Any]
Metrics = dict[str, Any]
Algorithm = Any
"""Settings, and pure functions for the loop to compile. `ActorCritic` has them all, and documents them."""


@struct.dataclass
class Learner:
    params: Params
    optimiser: Any

    def having(self, **params: Any) -> "Learner":
        """With these parameters added or replaced."""
        return Learner(self.params | params, self.optimiser)


def ceil_div(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


@dataclass(frozen=True)
class Schedule:
    """An iteration is one unroll of every environment and then, once the replay buffer is full enough, its updates.

    Steps are counted in Python's integers, which are exact at any size.
    """

    steps_per_iteration: int
    updates_per_iteration: int
    warm_up: int
    """The number of iterations before the first one with updates."""
    iterations: int
    num_evals: int
    practice: int = 0
    """The number of iterations that collect without walls."""

    @classmethod
    def of(cls, agent: Algorithm, config: Any) -> "Schedule":
        steps = config.num_envs * agent.unroll_length * config.action_repeat
        warm_up = max(ceil_div(agent.min_replay_size, agent.unroll_length) - 1, 0)
        iterations = max(ceil_div(int(config.total_env_steps), steps), warm_up + 1)
        updates = max(round(steps / agent.steps_per_update), 1)
        # Networks from another run have had their practice, and would forget their routes without the walls.
        practice = 0 if getattr(config, "init_from", None) else getattr(agent, "practice_steps", 0)
        return cls(steps, updates, warm_up, iterations, config.num_evals, ceil_div(practice, steps))

    @property
    def total_steps(self) -> int:
        return self.iterations * self.steps_per_iteration

    def evaluates_after(self, done: int) -> bool:
        """Evenly spread over the iterations that learn, at most once for each, and always after the last."""
        learned, learning = done - self.warm_up, self.iterations - self.warm_up
        return learned > 0 and learned * self.num_evals // learning > (learned - 1) * self.num_evals // learning
