"""Runs a policy in many environments, as one compiled program on the run's devices.

Training and evaluation both use this one program, because compiling the physics is most of a run's start-up.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from brax.envs import State
from flax import struct

from ..data.replay import Transitions
from ..envs.episodes import GOES_ON, TERMINATED, Held, is_non_finite
from ..envs.fast_physics import steps_on_the_host
from ..envs.task import Gripper, Task
from .algorithm import Params
from .devices import REPEATED, SPLIT, Devices, to_host
from .evaluation import Rollouts, Unroll, first_episodes
from .simulator import Simulator, select

# Folded into a key. No environment has these numbers, so the results are none of their keys.
_NOISE, _NEXT_GOAL, _FIXED_STARTS, _FIXED_EVAL, _IN_HAND = range(2**31 - 1, 2**31 - 6, -1)


@dataclass(frozen=True)
class Behaviour:
    """How an agent acts, and how it differs while it collects."""

    act: Callable[[Params, jax.Array, jax.Array], jax.Array]
    """(params, observations, standard normal noise) -> actions [envs, chunk, action]. Zero noise is deterministic."""
    chunk: int = 1
    next_goal: Callable[..., jax.Array | None] = lambda *_: None
    """As in `ActorCritic`, without the task. The environment is not told, so its metrics then mean nothing."""
    fixed_starts: bool = False
    fixed_eval: bool = False
    """An evaluation's starts and goals depend on the run's seed alone."""
    stochastic_eval: bool = False
    in_hand: tuple[Gripper, float] | None = None
    """While collecting, this fraction of the episodes starts with the object in that gripper."""


@struct.dataclass
class Episodes:
    """The episodes in progress: [envs, ...]."""

    state: State
    age: jax.Array
    """Steps taken so far. At 0 the episode has yet to start, and `state` is stale."""
    actions: jax.Array | None = None
    """The chunk that is being played, if chunks are longer than one action."""

    @classmethod
    def unstarted(cls, simulator: Simulator, num_envs: int, chunk: int = 1) -> "Episodes":
        state = jax.tree.map(lambda leaf: jnp.zeros((num_envs, *leaf.shape), leaf.dtype), simulator.state_shapes)
        actions = jnp.zeros((num_envs, chunk, simulator.env.action_size)) if chunk > 1 else None
        return cls(state, jnp.zeros(num_envs, dtype=jnp.int32), actions)


def next_action(chunks: jax.Array, playing: jax.Array | None, age: jax.Array) -> tuple[jax.Array, jax.Array | None]:
    """(the action, the chunk being played). One of the new `chunks` starts with each episode, and when one runs out."""
    if playing is None:
        return chunks[:, 0], None
    place = age % chunks.shape[1]
    playing = select(place == 0, chunks, playing)
    return jnp.take_along_axis(playing, place[:, None, None], axis=1)[:, 0], playing


class Workers:
    def __init__(self, simulator: Simulator, behaviour: Behaviour, count: int, steps: int, devices: Devices) -> None:
        """`count` environments, which make `steps` steps in each call of the program."""
        self.simulator, self.task, self.devices = simulator, Task.of(simulator.env), devices
        self._behaviour, self._count, self._steps = behaviour, count, steps
        self.unstarted = jax.jit(
            lambda: Episodes.unstarted(simulator, count, behaviour.chunk), out_shardings=devices.split
        )
        self.program: Any = jax.jit(self._unroll, out_shardings=devices.split)
        self._gather = jax.jit(gathered, static_argnums=1, out_shardings=devices.repeated)

    @property
    def transitions(self) -> Transitions:
        """The shapes of what one call of the program gives for the replay buffer."""

        def shaped(kind: type, *size: int) -> Any:
            return jax.eval_shape(lambda: jnp.zeros((self._count, self._steps, *size), kind))

        sizes = self.task.observation_size, self.task.action_size, self.task.goal_size
        return Transitions(*(shaped(float, size) for size in sizes), *map(shaped, (jnp.int32, bool, bool, bool)))

    def evaluate(
        self, params: Params, seeds: tuple[int, int, int], whole: bool = False, noisy: bool = False
    ) -> Rollouts:
        """One episode in each environment. Only with `whole` are the observations and actions after the first kept."""

        def unrolls() -> Iterator[Unroll]:
            episodes, exploring = self.unstarted(), self.devices.put(noisy)
            for part in itertools.count():
                episodes, seen = self.program(self.devices.put([*seeds, part]), exploring, params, episodes)
                yield to_host(self._gather(seen, whole))

        return first_episodes(unrolls(), self.simulator.rules)

    def _unroll(self, seeds: jax.Array, exploring: jax.Array, params: Params, episodes: Episodes) -> Any:
        def on_one_device(key: jax.Array, exploring: jax.Array, params: Params, *carried: Any) -> Any:
            episodes, starts = carried
            step = functools.partial(self._step, exploring > 0, params, starts)
            keys = jax.random.split(key, self._steps)
            episodes, seen = jax.lax.scan(step, episodes, (keys, self._noise(keys, len(starts))))
            return episodes, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), seen)

        starts = jax.random.split(key_of((seeds[0], jnp.where(exploring, _FIXED_STARTS, _FIXED_EVAL))), self._count)
        unroll = self.devices.each(on_one_device, REPEATED, REPEATED, SPLIT, SPLIT)
        return unroll(key_of(seeds), exploring, params, episodes, starts)

    def _noise(self, keys: jax.Array, envs: int) -> jax.Array:
        """For the chunk that would start at each step: [steps, envs, chunk × action]."""
        shape = envs, self._behaviour.chunk * self.task.action_size
        return jax.vmap(lambda key: jax.random.normal(jax.random.fold_in(key, _NOISE), shape))(keys)

    def _step(
        self, exploring: jax.Array, params: Params, starts: jax.Array, episodes: Episodes, drawn: Any
    ) -> tuple[Episodes, Unroll]:
        key, noise = drawn
        simulator, task, behaviour, age = self.simulator, self.task, self._behaviour, episodes.age
        is_fixed = jnp.where(exploring, behaviour.fixed_starts, behaviour.fixed_eval)
        keys = jnp.where(is_fixed, starts, jax.random.split(key, len(age)))
        reset = functools.partial(self._reset, keys, episodes.state, exploring, key)
        # A reset for every step costs a few percent, and stays right however many episodes end within an unroll.
        fresh = reset()
        before = select(age == 0, fresh, episodes.state)
        if steps_on_the_host(simulator.env):
            # There it costs more, and the compiler drops the reset above unless new goals are drawn from it.
            state = episodes.state
            before = jax.lax.cond(jnp.any(age == 0), lambda: select(age == 0, reset(), state), lambda: state)
        chunks = behaviour.act(params, before.obs, jnp.where(exploring | behaviour.stochastic_eval, noise, 0.0))
        action, playing = next_action(chunks, episodes.actions, age)
        after, held = simulator.step(before, action, age)
        seen = self._record(before, action, after, held, age)

        state, pursued = task.split(after.obs)[0], task.split(before.obs)[1]
        going_on = jnp.concatenate([state, pursued], axis=-1)
        fresh_goal = task.split(fresh.obs)[1]
        goal = behaviour.next_goal(params, jax.random.fold_in(key, _NEXT_GOAL), going_on, age == 0, fresh_goal)
        if goal is not None:
            after = after.replace(obs=jnp.where(exploring, jnp.concatenate([state, goal], axis=-1), after.obs))
        return Episodes(after, jnp.where(seen.transitions.ended, 0, age + 1), playing), seen

    def _reset(self, keys: jax.Array, last: State, exploring: jax.Array, key: jax.Array) -> State:
        if not self._behaviour.in_hand:
            return self.simulator.reset(keys)
        gripper, fraction = self._behaviour.in_hand
        holds = exploring & jax.random.bernoulli(jax.random.fold_in(key, _IN_HAND), fraction, (len(keys),))
        return self.simulator.reset_in_hand(gripper, keys, last, holds)

    def _record(self, before: State, action: jax.Array, after: State, held: Held, age: jax.Array) -> Unroll:
        task, env = self.task, self.simulator.env
        done, terminated = after.done != GOES_ON, after.done == TERMINATED
        lost = is_non_finite(before.obs) | is_non_finite(after.obs)
        # The last state of an environment that resets itself is lost, and the one before it is the best guess.
        last = select(done, before.obs, after.obs) if getattr(env, "resets_itself", False) else after.obs
        ended = lost | self.simulator.rules.is_over(after, age)
        observation, action = select(is_non_finite(before.obs), (0.0, 0.0), (before.obs, jnp.nan_to_num(action)))
        achieved = task.achieved(select(lost, observation, last))
        return Unroll(
            Transitions(observation, action, achieved, age, ended, terminated, lost),
            held,
            # A goal may move on in the very step that reaches it.
            task.reached(task.achieved(last), task.split(before.obs)[1])
            | task.reached(task.achieved(last), task.split(last)[1]),
        )


def key_of(seeds: Any) -> jax.Array:
    """The random key that a few numbers name, such as a run's seed, a purpose and an iteration."""
    return functools.reduce(jax.random.fold_in, seeds[1:], jax.random.PRNGKey(seeds[0]))


def gathered(seen: Unroll, whole: bool) -> Unroll:
    steps, kept = seen.transitions, slice(None if whole else 1)
    return seen._replace(
        transitions=steps._replace(observation=steps.observation[:, kept], action=steps.action[:, kept])
    )
