"""Environment steps per second, under random actions."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from brax.envs import Env
from timing import Ratio, seconds

from jaxgcrl_srl import make_env
from jaxgcrl_srl.envs.layouts import FREE, GOAL, START, maze_of
from jaxgcrl_srl.upstream.robots import build_listed

# For 64 environments, and for 512.
_TARGETS = {"ant_big_maze": (60, 100), "ant": (5, 7), "humanoid_big_maze": (100, 100), "simple_big_maze": (10, 10)}
_STEPS = {"ours": 40, "theirs": 2}


def _starts(env: Env, envs: int) -> Any:
    """In a maze, anywhere in its cells, so that some robots are at walls: we skip contacts that none of them has."""
    random, start = (
        np.random.default_rng(0),
        jax.jit(jax.vmap(env.reset))(jax.random.split(jax.random.PRNGKey(0), envs)),
    )
    maze = maze_of(env)
    if maze is None:
        return start
    cells = np.array([cell for symbol in (FREE, START, GOAL) for cell in maze.layout.find(symbol)])
    q = np.array(start.pipeline_state.q)
    q[:, :2] = maze.scale * (random.choice(cells, envs) + random.uniform(-0.35, 0.35, (envs, 2)))
    return start.replace(pipeline_state=jax.jit(jax.vmap(env.pipeline_init))(q, start.pipeline_state.qd))


def steps(name: str, envs: int) -> Iterator[Ratio]:
    """Against unmodified JaxGCRL, from the same states. Its steps take the same time whatever the robots do."""
    ours = make_env(name)
    start = _starts(ours, envs)

    def stepping(env: Env, count: int) -> Callable[[], Any]:
        actions = jax.device_put(np.random.default_rng(0).uniform(-1, 1, (count, envs, env.action_size)))
        run = jax.jit(lambda *inputs: jax.lax.scan(lambda s, a: (jax.vmap(env.step)(s, a), None), *inputs))
        return lambda: run(start, actions)

    counts = _STEPS["ours"], _STEPS["theirs" if "maze" in name and "simple" not in name else "ours"]
    times = seconds(*map(stepping, (ours, build_listed(name, "spring")), counts), rounds=3 if envs <= 64 else 1)
    fast, slow = (count * envs / time for count, time in zip(counts, times, strict=True))
    target = _TARGETS[name][envs > 64]
    yield Ratio(f"{name} steps/s, over JaxGCRL's", fast / slow, f"{fast:,.0f} and {slow:,.0f}", at_least=target)
