"""Many copies of an environment, stepped together."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from brax.envs import Env, State

from ..envs.episodes import EpisodeRules, Held, is_non_finite
from ..envs.gripper import starting_in_hand
from ..envs.task import Gripper


class Simulator:
    """Brax's training wrappers reuse one start for the whole run and drop each episode's last state. This does not."""

    def __init__(self, env: Env, episode_length: int, action_repeat: int = 1) -> None:
        self.rules = EpisodeRules(env, episode_length, action_repeat)
        self.env, self.action_repeat, self.episode_steps = env, action_repeat, self.rules.episode_steps
        # Jitted here so that the physics is traced once, for however many batch sizes.
        self._reset, self._step = jax.jit(self._reset_one), jax.jit(self._step_one)
        self._systems: Any = None
        self._system_axes: Any = None
        self._count = 1

    def randomise(self, randomization_fn: Callable[..., Any], key: jax.Array, num_envs: int) -> None:
        """Gives each copy its own physics, by Brax's contract for a `randomization_fn`."""
        self._count = num_envs
        self._systems, self._system_axes = randomization_fn(self.env.sys, rng=jax.random.split(key, num_envs))

    @functools.cached_property
    def state_shapes(self) -> State:
        """Of one copy."""
        keys = jax.ShapeDtypeStruct((self._count, 2), jnp.uint32)
        return jax.eval_shape(lambda keys: jax.tree.map(lambda leaf: leaf[0], self.reset(keys)), keys)

    def reset(self, keys: jax.Array) -> State:
        return jax.vmap(self._reset, (self._system_axes, 0))(self._systems, keys)

    def reset_in_hand(self, gripper: Gripper, keys: jax.Array, last: State, holds: jax.Array) -> State:
        """Where `holds`, the arm stays as its last episode left it, and the object starts between its fingers."""

        def reset(system: Any, key: jax.Array, last: State, holds: jax.Array) -> State:
            holds &= last.obs.any() & ~is_non_finite(last.obs)
            with self._using(system):
                return EpisodeRules(starting_in_hand(self.env, gripper, last.pipeline_state, holds), 1).start(key)

        return jax.vmap(reset, (self._system_axes, 0, 0, 0))(self._systems, keys, last, holds)

    def step(self, state: State, action: jax.Array, age: jax.Array) -> tuple[State, Held]:
        """`age` counts the earlier actions of each episode."""
        return jax.vmap(self._step, (self._system_axes, 0, 0, 0))(self._systems, state, action, age)

    def _reset_one(self, system: Any, key: jax.Array) -> State:
        with self._using(system):
            return self.rules.start(key)

    def _step_one(self, system: Any, state: State, action: jax.Array, age: jax.Array) -> tuple[State, Held]:
        with self._using(system):
            return self.rules.act(state, action, age)

    @contextlib.contextmanager
    def _using(self, system: Any) -> Iterator[None]:
        if system is None:
            yield
            return
        robot = self.env.unwrapped
        usual, robot.sys = robot.sys, system
        try:
            yield
        finally:
            robot.sys = usual


def select(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over pytrees, with one condition for each environment."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(condition, range(1, jnp.ndim(b))), a, b), chosen, otherwise
    )
