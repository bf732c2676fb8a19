"""A set of environments and a policy, as one compiled program on the run's devices."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from ..envs.task import Task
from .algorithm import Params
from .devices import REPEATED, SPLIT, Devices, to_host
from .evaluation import Rollouts, first_episodes
from .rollout import Episodes, Unroll, unroll
from .simulator import Simulator

Act = Callable[[Params, jax.Array, jax.Array], jax.Array]
"""(params, observation, noise) -> action. Zero noise gives the deterministic action."""


class Workers:
    def __init__(
        self,
        simulator: Simulator,
        task: Task,
        act: Act,
        count: int,
        steps: int,
        devices: Devices,
        next_goal_rate: float = 0.0,
    ) -> None:
        """`count` environments, which make `steps` steps in each call of the program."""
        self.simulator, self.task, self.devices = simulator, task, devices
        self._act, self._steps, self._next_goal_rate = act, steps, next_goal_rate
        self.unstarted = jax.jit(lambda: Episodes.unstarted(simulator, count), out_shardings=devices.split)
        self.program: Any = jax.jit(self._unroll, out_shardings=devices.split)
        self._gather = jax.jit(_without_bulk, out_shardings=devices.repeated)

    def evaluate(self, params: Params, seeds: tuple[int, int, int]) -> Rollouts:
        """One whole episode of the deterministic policy in each environment."""

        def unrolls() -> Iterator[Unroll]:
            episodes, exploring = self.unstarted(), self.devices.put(0)
            for part in itertools.count():
                episodes, seen = self.program(self.devices.put([*seeds, part]), exploring, params, episodes)
                yield to_host(self._gather(seen))

        return first_episodes(unrolls(), self.simulator.episode_steps)

    def _unroll(self, seeds: jax.Array, exploring: jax.Array, params: Params, episodes: Episodes) -> Any:
        def on_one_device(key: jax.Array, exploring: jax.Array, params: Params, episodes: Episodes) -> Any:
            def policy(observation: jax.Array, noise: jax.Array) -> jax.Array:
                return self._act(params, observation, jnp.where(exploring, noise, 0.0))

            keys = jax.random.split(key, self._steps)
            return unroll(self.simulator, self.task, policy, episodes, keys, exploring, self._next_goal_rate)

        return self.devices.each(on_one_device, REPEATED, REPEATED, SPLIT)(key_of(seeds), exploring, params, episodes)


def key_of(seeds: Any) -> jax.Array:
    """The random key that a few numbers name, such as a run's seed, a purpose and an iteration."""
    return functools.reduce(jax.random.fold_in, seeds[1:], jax.random.PRNGKey(seeds[0]))


def _without_bulk(seen: Unroll) -> Any:
    """Evaluation needs no more than the first observation and action."""
    steps = seen.transitions
    return Unroll(
        steps._replace(observation=steps.observation[:, :1], action=steps.action[:, :1]), seen.metrics, seen.reached
    )
