"""Environment steps per second, under random actions."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from brax.envs import Env
from timing import Ratio, seconds

from jaxgcrl_srl import make_env
from jaxgcrl_srl.upstream.robots import build_listed

_STEPS = 4


def _rates(first: Env, second: Env, envs: int) -> list[float]:
    """Both start from the same states."""
    start = jax.jit(jax.vmap(first.reset))(jax.random.split(jax.random.PRNGKey(0), envs))
    actions = jax.device_put(np.random.default_rng(0).uniform(-1, 1, (_STEPS, envs, first.action_size)))

    def stepping(env: Env) -> Callable[[], Any]:
        run = jax.jit(lambda *inputs: jax.lax.scan(lambda s, a: (jax.vmap(env.step)(s, a), None), *inputs))
        return lambda: run(start, actions)

    return [_STEPS * envs / time for time in seconds(stepping(first), stepping(second), rounds=11)]


def _against_unmodified(name: str, envs: int, target: float) -> Ratio:
    ours, theirs = _rates(make_env(name), build_listed(name, "spring"), envs)
    return Ratio(f"{name} steps/s, over JaxGCRL's", ours / theirs, f"{ours:,.0f} and {theirs:,.0f}", at_least=target)


def ant(envs: int) -> Iterator[Ratio]:
    yield _against_unmodified("ant_big_maze", envs, 15)


def humanoid(envs: int) -> Iterator[Ratio]:
    yield _against_unmodified("humanoid_big_maze", envs, 8)


def maze_size(envs: int) -> Iterator[Ratio]:
    small, large = _rates(make_env("ant_u_maze"), make_env("ant_hardest_maze"), envs)
    detail = f"{large:,.0f} and {small:,.0f} steps/s"
    yield Ratio("a step in the hardest maze, over the U maze", small / large, detail, at_most=1.2)
