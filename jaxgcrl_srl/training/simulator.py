"""Many copies of an environment, stepped together."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from brax.envs import Env, State

from ..envs.episode_info import is_jaxgcrls, with_step_count

# Far beyond any physical quantity, and small enough for a network to square in float32.
_AS_GOOD_AS_INFINITE = 1e12
_FLOATS = ("obs", "reward", "done", "metrics")


class Simulator:
    """Brax's training wrappers reuse one start for the whole run and drop each episode's last state. This does not."""

    def __init__(self, env: Env, episode_length: int, action_repeat: int = 1) -> None:
        self.env, self.action_repeat = env, action_repeat
        self.episode_steps = math.ceil(episode_length / action_repeat)
        """The number of actions in a full episode."""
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

    def step(self, state: State, action: jax.Array, age: jax.Array) -> State:
        """`age` counts the earlier actions of each episode."""
        return jax.vmap(self._step, (self._system_axes, 0, 0, 0))(self._systems, state, action, age)

    def _reset_one(self, system: Any, key: jax.Array) -> State:
        with self._using(system):
            state = self.env.reset(key)
        floats = functools.partial(jax.tree.map, lambda value: jnp.asarray(value, dtype=jnp.float32))
        state = state.replace(**floats({name: getattr(state, name) for name in _FLOATS}))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.result_type(leaf)), state)

    def _step_one(self, system: Any, state: State, action: jax.Array, age: jax.Array) -> State:
        def once(before: State, _: None) -> tuple[State, jax.Array]:
            with self._using(system):
                after = with_step_count(self.env, self._with_own_types(before), action, age * self.action_repeat)
            # Environments return Python numbers and flags where `reset` gave floats; a compiled loop needs one type.
            after = jax.tree.map(lambda old, new: jnp.asarray(new, dtype=old.dtype), before, after)
            return after, after.reward

        if self.action_repeat == 1:
            return once(state, None)[0]
        state, rewards = jax.lax.scan(once, state, None, self.action_repeat)
        return state.replace(reward=rewards.sum())

    def _with_own_types(self, state: State) -> State:
        """The loop holds floats. An environment whose observation or flags are whole numbers gets them back as such."""

        def restored(value: jax.Array, first: Any, later: Any) -> jax.Array:
            is_whole = first.dtype.kind != "f" and later.dtype.kind != "f"
            return jnp.round(value).astype(first.dtype) if is_whole else value

        if is_jaxgcrls(self.env):
            return state
        start = jax.eval_shape(self.env.reset, jax.ShapeDtypeStruct((2,), jnp.uint32))
        if all(leaf.dtype.kind == "f" for name in _FLOATS for leaf in jax.tree.leaves(getattr(start, name))):
            return state
        after = jax.eval_shape(
            self.env.step,
            start.replace(info={"steps": 0.0, "truncation": 0.0} | start.info),
            jnp.zeros(self.env.action_size),
        )
        return state.replace(
            **{name: jax.tree.map(restored, *(getattr(s, name) for s in (state, start, after))) for name in _FLOATS}
        )

    @contextlib.contextmanager
    def _using(self, system: Any) -> Iterator[None]:
        # A GPU's default precision keeps ten bits, which 28 m from the origin is over a centimetre.
        with jax.default_matmul_precision("float32"):
            if system is None:
                yield
                return
            robot = self.env.unwrapped
            usual, robot.sys = robot.sys, system
            try:
                yield
            finally:
                robot.sys = usual


def is_non_finite(observation: jax.Array) -> jax.Array:
    """Whether an observation holds NaN, infinity, or a number well on its way there: [envs, size] -> [envs]."""
    return ~jnp.all(jnp.abs(observation) < _AS_GOOD_AS_INFINITE, axis=-1)


def select(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over pytrees, with one condition for each environment."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.expand_dims(condition, range(1, jnp.ndim(b))), a, b), chosen, otherwise
    )
