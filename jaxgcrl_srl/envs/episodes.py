"""The one adapter between an environment and every agent, in training and in evaluation.

It alone decides how an episode starts, repeats an action, terminates, is truncated and succeeds.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from brax.envs import Env, State, Wrapper
from jax.typing import ArrayLike

GOES_ON, TERMINATED, TRUNCATED, SUCCEEDED = 0.0, 1.0, -1.0, 2.0
"""The values of `done`. No goal is reached after a termination. The environment's own time limit is a truncation."""

_TRUNCATION_KEYS = ("truncation", "truncated", "TimeLimit.truncated", "time_out")
# Far beyond any physical quantity, and small enough for a network to square in float32.
_AS_GOOD_AS_INFINITE = 1e12
_FLOATS = ("obs", "reward", "done", "metrics")


class Held(NamedTuple):
    """The steps for which one action was held: [action_repeat] each."""

    is_played: jax.Array
    metrics: dict[str, jax.Array]
    """The environment's own, and its reward. They are 0 in a step that was not played, or became non-finite."""


def _held(after: State, is_played: jax.Array) -> Held:
    metrics = {name: value for name, value in after.metrics.items() if getattr(value, "ndim", None) == 0} | {
        "reward": after.reward
    }
    counts = is_played & ~is_non_finite(after.obs)
    return Held(is_played, {name: jnp.where(counts, value, 0.0) for name, value in metrics.items()})


class EpisodeRules:
    """For one copy of an environment. A state's observation, reward, `done` and metrics are floats."""

    def __init__(self, env: Env, episode_length: int, action_repeat: int = 1) -> None:
        self.env, self.episode_length, self.action_repeat = env, episode_length, action_repeat
        self.episode_steps = math.ceil(episode_length / action_repeat)
        """The number of actions in a full episode."""

    def start(self, key: jax.Array) -> State:
        with _full_precision():
            state = self.env.reset(key)
        floats = functools.partial(jax.tree.map, lambda value: jnp.asarray(value, dtype=jnp.float32))
        state = state.replace(**floats({name: getattr(state, name) for name in _FLOATS}))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.result_type(leaf)), state)

    def act(self, state: State, action: jax.Array, age: jax.Array) -> tuple[State, Held]:
        """Holds an action, the episode's `age`-th, until its steps run out or one of them ends the episode.

        The state's reward is the sum of theirs, and its metrics are the last one's, as in Brax.
        """
        if self.action_repeat == 1:
            after = self._step(state, action, age)
            return after, jax.tree.map(lambda leaf: leaf[None], _held(after, jnp.array(True)))

        def hold(before: State, count: jax.Array) -> tuple[State, Held]:
            steps = age * self.action_repeat + count
            has_ended = (before.done != GOES_ON) | is_non_finite(before.obs) | (steps >= self.episode_length)
            is_played = (count == 0) | ~has_ended
            after = jax.tree.map(functools.partial(jnp.where, is_played), self._step(before, action, steps), before)
            return after, _held(after, is_played)

        last, held = jax.lax.scan(hold, state, jnp.arange(self.action_repeat))
        return last.replace(reward=held.metrics["reward"].sum()), held

    def is_over(self, after: State, age: jax.Array) -> jax.Array:
        """Whether the action at this age was the episode's last."""
        return (after.done != GOES_ON) | (age + 1 >= self.episode_steps)

    def _step(self, before: State, action: jax.Array, steps: jax.Array) -> State:
        with _full_precision():
            after = with_step_count(self.env, self._with_own_types(before), action, steps)
        # Environments return Python numbers and flags where `reset` gave floats; a compiled loop needs one type.
        return jax.tree.map(lambda old, new: jnp.asarray(new, dtype=old.dtype), before, after)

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


class AsBraxEpisodes(Wrapper):
    """The rules, in place of Brax's `EpisodeWrapper`, for JaxGCRL's own agents.

    Their auto-reset restores only the pipeline's state. So the environment's whole state is carried as that, where it
    is also safe from the entries that their wrappers keep in `info`.
    """

    def __init__(self, rules: EpisodeRules) -> None:
        super().__init__(rules.env)
        self._rules = rules

    def reset(self, rng: jax.Array) -> State:
        own, zero = self._rules.start(rng), jnp.zeros(())
        return State((own, jnp.zeros((), int)), own.obs, own.reward, zero, {}, {"steps": zero, "truncation": zero})

    def step(self, state: State, action: jax.Array) -> State:
        own, age = state.pipeline_state
        own, _ = self._rules.act(own, action, age)
        is_over = self._rules.is_over(own, age)
        info = state.info | {
            "steps": (age + 1.0).astype(float),
            "truncation": (is_over & (own.done <= 0)).astype(float),
        }
        return State((own, age + 1), own.obs, own.reward, is_over.astype(float), state.metrics, info)


def is_jaxgcrls(env: Env) -> bool:
    """One of JaxGCRL's own classes, unwrapped. Those end an episode only on failure, and never reset themselves."""
    return type(env).__module__.startswith("jaxgcrl.")


def with_step_count(env: Env, state: State, action: jax.Array, steps: ArrayLike) -> State:
    """`env.step`, with our value of `done`. Brax's `info["steps"]` and `["truncation"]` are lent if it lacks them."""
    lent = {} if is_jaxgcrls(env) else {"steps": jnp.asarray(steps, dtype=float), "truncation": jnp.zeros(())}
    lent = {name: value for name, value in lent.items() if name not in state.info}
    # A copy of the containers, since environments update `metrics` in place.
    state = jax.tree.map(lambda leaf: leaf, state)
    after = env.step(state.replace(info={**state.info, **lent}), action)
    if not isinstance(after, State) or is_jaxgcrls(env):
        return after
    info = {name: value for name, value in after.info.items() if name not in lent}
    return after.replace(done=_ending(after), info=info)


def _ending(state: State) -> jax.Array:
    def flagged(*names: str) -> Any:
        return functools.reduce(jnp.logical_or, (jnp.asarray(state.info.get(name, 0)) != 0 for name in names))

    is_truncated, has_succeeded = flagged(*_TRUNCATION_KEYS), jnp.asarray(state.metrics.get("success", 0)) > 0
    is_terminal = flagged("terminated") | ((jnp.asarray(state.done) != 0) & ~is_truncated)
    return jnp.where(is_terminal, jnp.where(has_succeeded, SUCCEEDED, TERMINATED), TRUNCATED * is_truncated)


def is_non_finite(observation: jax.Array) -> jax.Array:
    """Whether an observation holds NaN, infinity, or a number well on its way there: [..., size] -> [...]."""
    return ~jnp.all(jnp.abs(observation) < _AS_GOOD_AS_INFINITE, axis=-1)


def _full_precision() -> Any:
    """A GPU's default precision keeps ten bits, which 28 m from the origin is over a centimetre."""
    return jax.default_matmul_precision("float32")
